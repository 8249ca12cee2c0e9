package proxy

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// This file is the fast path. While net/http waits for a connection's next
// request, it answers the plain GETs that the cache calls whole hits. At the
// first thing that is anything else, it hands all that it has read to net/http.

const (
	maxPlainFields  = 64
	maxCountedAhead = 256 << 10
	// A deadline is moved only once it has lost this share of the idle timeout.
	deadlineSlack = 32
)

// plainRequest is the room for one request and its answer, which a connection holds only meanwhile.
type plainRequest struct {
	origin.Request
	values [maxPlainFields + 1]string
	head   []byte
	pieces [][]byte
}

var plainRequests = sync.Pool{New: func() any {
	return &plainRequest{Request: origin.Request{Method: http.MethodGet, Header: http.Header{}}}
}}

// parse reads a head, less its empty line, as net/http and exchange.outgoing
// would. It reports false if there is anything unusual about it. authority is the tunnel's, if there is one.
func (r *plainRequest) parse(head, authority, via string) bool {
	line, fields, _ := strings.Cut(head, "\r\n")
	line, get := strings.CutPrefix(line, "GET ")
	target, current := strings.CutSuffix(line, " HTTP/1.1")
	if authority != "" {
		get, target = get && strings.HasPrefix(target, "/"), "https://"+authority+target
	}
	if !get || !current || !httpcache.IsPlainURL(target) {
		return false
	}
	r.URL = target
	clear(r.Header)
	hosts := 0
	for i := 0; fields != ""; i++ {
		line, fields, _ = strings.Cut(fields, "\r\n")
		name, value, ok := strings.Cut(line, ":")
		if !ok || i == maxPlainFields || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
		r.values[i] = strings.Trim(value, " \t")
		switch name = http.CanonicalHeaderKey(name); name {
		case "Host":
			if hosts++; !httpguts.ValidHostHeader(r.values[i]) || authority != "" && r.values[i] != authority {
				return false
			}
		case "Connection", "Proxy-Connection":
			if !strings.EqualFold(r.values[i], "keep-alive") {
				return false
			}
		case "Content-Length", "Expect", "Trailer", "Via":
			return false
		default:
			if r.Header[name] != nil || httpcache.IsHopByHop(name) {
				return false
			}
			r.Header[name] = r.values[i : i+1 : i+1]
		}
	}
	r.values[maxPlainFields] = via
	r.Header["Via"] = r.values[maxPlainFields:]
	return hosts == 1 && !origin.NamesLogin(r.Header["Authorization"])
}

// fastPath is one connection's spell of hits.
type fastPath struct {
	*Proxy
	conn    *clientConn
	maxHead int
	unwatch func() bool
	failed  bool
	// extended is when the deadlines were last moved.
	extended time.Time
}

// answerHits returns once there is something for net/http to read, or the connection has failed.
func (c *clientConn) answerHits(scratch []byte) error {
	p := c.listener.proxy
	if c.logins.Any() || p.Log.Enabled(p.lifetime, slog.LevelDebug) {
		return nil
	}
	f := &fastPath{Proxy: p, conn: c, maxHead: len(scratch)}
	readEach := c.socket.ReadEach
	if c.outer != nil {
		readEach = c.outer.readEach
	}
	if f.take(c.requests.Take()) && readEach(scratch, f.take) != nil {
		f.failed = true
	}
	if f.unwatch != nil {
		f.unwatch()
	}
	if f.failed {
		return io.EOF // net/http would answer some failures, though nothing was asked
	}
	return nil
}

// take reports whether it has answered all that was read.
func (f *fastPath) take(unread []byte) bool {
	for c := f.conn; len(unread) > 0 && !f.failed; {
		head, rest, whole := bytes.Cut(unread, []byte("\r\n\r\n"))
		if !whole || len(head) >= f.maxHead || !f.answer(string(head)) {
			c.requests.Hold(unread)
			return false
		}
		if unread = rest; !c.reused {
			// net/http takes the connection for new, and would wait for its first request.
			c.reused, f.unwatch = true, context.AfterFunc(f.draining, func() { _ = c.Close() })
		}
	}
	return !f.failed
}

// answer reports false if it has done nothing.
func (f *fastPath) answer(head string) bool {
	if !f.conn.sending.TryLock() {
		return false // it is being closed
	}
	defer f.conn.sending.Unlock()
	if f.draining.Err() != nil {
		return false
	}
	start := time.Now()
	r, _ := plainRequests.Get().(*plainRequest)
	defer plainRequests.Put(r)
	if r.Local = f.conn.local(); !r.parse(head, strings.TrimSuffix(f.conn.tunnel, ":443"), f.via) {
		return false
	}
	hit, ok := f.Cache.Hit(&r.Request, start, r.pieces[:0])
	if !ok {
		return false
	}
	defer hit.Close()

	r.head = append(append(r.head[:0], "HTTP/1.1 200 OK\r\n"...), hit.Fields()...)
	r.head = strconv.AppendInt(append(r.head, "Content-Length: "...), hit.Length, 10)
	r.head = hit.AppendAge(append(r.head, "\r\nAge: "...), start)
	r.head = append(append(r.head, "\r\nVia: "...), f.via...)
	r.head = append(hit.Outcome.AppendCacheStatus(append(r.head, "\r\nCache-Status: "...)), "\r\n\r\n"...)
	f.count(metrics.LocalHit, time.Since(start))
	f.extend(start)
	// A small body is counted first, so that a client which has it finds it in the metrics.
	counted, ahead := f.Metrics.ResponseBytes[metrics.LocalHit], min(hit.Length, maxCountedAhead)
	counted.Add(float64(ahead))
	sent, err := f.send(r, &hit)
	if sent > ahead {
		counted.Add(float64(sent - ahead))
	}

	elapsed := time.Since(start)
	now := start.Add(elapsed)
	f.extend(now)
	logged := journal.Entry{
		Time: now, Elapsed: elapsed, Client: f.conn.client, Method: r.Method, URL: r.URL,
		Status: http.StatusOK, Bytes: sent, Result: metrics.LocalHit, Object: hit.URL, Private: hit.Outcome.Private,
	}
	if types := hit.Header["Content-Type"]; len(types) > 0 {
		logged.ContentType = types[0]
	}
	f.Journal.Record(logged)
	f.failed = err != nil
	return true
}

// send returns how much of the body it has sent.
func (f *fastPath) send(r *plainRequest, hit *cache.Hit) (int64, error) {
	progress := func() { f.extend(time.Now()) }
	if hit.InPieces {
		return f.sendPieces(r, hit, progress)
	} else if hit.File != nil {
		return f.conn.sendFile(r.head, hit.File, hit.Length, progress)
	}
	r.pieces = slices.Insert(hit.Blocks, 0, r.head)
	defer clear(r.pieces) // the pool must not keep an evicted body
	sent, err := f.conn.writeAll(r.pieces, progress)
	return max(sent-int64(len(r.head)), 0), err
}

// sendPieces sends one piece after another, for as long as they are here and verified.
func (f *fastPath) sendPieces(r *plainRequest, hit *cache.Hit, progress func()) (sent int64, _ error) {
	for index, head, piece := 0, r.head, hit.File; piece != nil; index, head = index+1, nil {
		n, err := f.conn.sendFile(head, piece, min(hit.Length-sent, entry.PieceSize), progress)
		_ = piece.Close()
		if sent += n; err != nil || sent == hit.Length {
			return sent, err
		}
		piece = f.Cache.Piece(hit.Head, index+1, time.Now())
	}
	rest := f.Cache.Rest(f.lifetime, &r.Request, hit.Head, sent)
	defer rest.Close()
	n, err := io.Copy(struct{ io.Writer }{f.conn}, rest)
	return sent + n, err
}

// extend gives the client the idle timeout from now, to take more or to ask again.
func (f *fastPath) extend(now time.Time) {
	if slack := f.settings().IdleTimeout / deadlineSlack; now.Sub(f.extended) > slack {
		f.extended = now
		_ = f.conn.SetDeadline(now.Add(f.settings().IdleTimeout + slack)) // a closed connection fails the next use
	}
}
