package proxy

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

var copyBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// send writes a response as it comes.
func (x *exchange) send(resp *cache.Response, client *presence) {
	header := x.w.Header()
	x.setFields(header, resp)
	untilClose := x.frame(header, resp)
	x.entry.Reason, x.entry.ContentType = resp.Outcome.WhyNotCached(), resp.Header.Get("Content-Type")
	if stored := resp.Outcome.Head; stored != nil {
		x.entry.Object, x.entry.Private = stored.URL, resp.Outcome.Private
	}
	x.writeHead(resp.Outcome.Result, resp.Status)
	if resp.Body == nil {
		return
	}
	defer resp.Body.Close()
	if !resp.Ready {
		defer context.AfterFunc(client.ctx, func() { _ = resp.Body.Close() })()
	}
	if untilClose {
		// An orderly close would end this body, so until it is whole any close is a reset, a crash's too.
		_ = x.conn.SetLinger(0)
	}
	err := x.sendBody(resp, client)
	// Most clients accept a missing alert. Only inside a tunnel can the choice be left to them.
	if doubtful := errors.Is(err, origin.ErrNoClosureAlert) && x.conn.tunnel != ""; err != nil && !doubtful {
		x.proxy.Log.Debug("a response broke off", "host", x.r.URL.Host, "error", err)
		x.breakOff(untilClose)
	}
	if untilClose {
		if _ = x.conn.SetLinger(-1); err != nil {
			x.breakOff(untilClose) // with no alert, as the origin did: it is for the client to judge
		}
	}
	if resp.Origin != nil {
		httpcache.RemoveHopByHop(resp.Origin.Trailer())
		for name, values := range resp.Origin.Trailer() {
			header[http.TrailerPrefix+name] = values
			delete(header, name) // a field of the head with the same name
		}
	}
}

func (x *exchange) setFields(header http.Header, resp *cache.Response) {
	header["Content-Type"] = nil // else net/http guesses one
	maps.Copy(header, resp.Header)
	if resp.Status == http.StatusNotModified && !x.conn.multiplexed {
		header["content-type"] = header["Content-Type"] // net/http drops it, but only under its canonical name
	}
	// RFC 4559 §6: a client logs in through a proxy only if that promises to keep connections apart.
	if resp.Status == http.StatusUnauthorized && x.conn.tunnel == "" && origin.NamesLogin(header["Www-Authenticate"]) {
		header.Set("Proxy-Support", "Session-Based-Authentication")
	}
	x.sign(header, resp.Outcome)
}

// frame settles how the client learns where the body ends, and reports whether that is by the connection's close.
func (x *exchange) frame(header http.Header, resp *cache.Response) (untilClose bool) {
	if resp.Origin != nil && x.r.ProtoAtLeast(1, 1) {
		for name := range resp.Origin.Trailer() {
			header.Add("Trailer", name)
		}
	}
	switch {
	case x.conn.multiplexed:
		if header["Content-Length"] == nil {
			header["Content-Length"] = nil // else net/http may count one
		}
	case !x.r.ProtoAtLeast(1, 1):
		return header["Content-Length"] == nil
	case header["Trailer"] != nil && resp.Origin != nil && x.r.Method != http.MethodHead:
		delete(header, "Content-Length") // only chunks can be followed by trailers
	case resp.UntilClose && x.conn.tunnel != "":
		// Chunks could not show whether the origin sent TLS's closure alert.
		header.Set("Transfer-Encoding", "identity") // net/http's word for no framing; it is not sent
		return true
	}
	return false
}

// sign adds this hop to a response's fields.
func (x *exchange) sign(header http.Header, outcome cache.Outcome) {
	appendField(header, "Via", x.proxy.via)
	appendField(header, "Cache-Status", string(outcome.AppendCacheStatus(make([]byte, 0, 96))))
}

func (x *exchange) sendBody(resp *cache.Response, client *presence) error {
	buffer, _ := copyBuffers.Get().(*[64 << 10]byte)
	defer copyBuffers.Put(buffer)
	sent := x.proxy.Metrics.ResponseBytes[resp.Outcome.Result]
	// What has been written must not wait for what has not arrived. But a head with
	// no body must end its stream itself, or gRPC does not find the status in it.
	if empty := resp.Origin != nil && resp.Origin.Length == 0; !resp.Ready && !empty {
		if err := x.write(nil, true, client); err != nil {
			return err
		}
	}
	for {
		n, err := resp.Body.Read(buffer[:])
		if n > 0 {
			sent.Add(float64(n))
			x.entry.Bytes += int64(n)
			if err := x.write(buffer[:n], !resp.Ready, client); err != nil {
				return err
			}
		}
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (x *exchange) write(data []byte, flush bool, client *presence) error {
	control := http.NewResponseController(x.w)
	if x.conn.multiplexed {
		// A stream can stall while its connection is well.
		_ = control.SetWriteDeadline(time.Now().Add(x.proxy.settings().IdleTimeout))
		defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	}
	return client.during(func() (err error) {
		if len(data) > 0 {
			_, err = x.w.Write(data)
		}
		if err == nil && flush {
			err = control.Flush()
		}
		return err
	})
}

// breakOff ends the response with none of the signs that its body is whole.
func (x *exchange) breakOff(untilClose bool) {
	_ = http.NewResponseController(x.w).Flush()
	if untilClose {
		x.conn.cut()
	}
	panic(http.ErrAbortHandler)
}
