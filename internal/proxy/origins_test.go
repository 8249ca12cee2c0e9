package proxy_test

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// This file has the origins with habits that a direct client copes with.

func serveTLS(t *testing.T, listener net.Listener, server *http.Server) string {
	server.ErrorLog = log.New(io.Discard, "", 0)
	go server.ServeTLS(listener, "", "") //nolint:errcheck // it ends only by being closed
	t.Cleanup(func() { _ = server.Close() })
	return "https://" + listener.Addr().String()
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	answering(200, r.Proto+string(body))(w, r)
}

// bareHTTP2 returns a server whose HTTP/1.1 echoes, and whose HTTP/2 gives each request to answer, once it has taken some of its body.
func bareHTTP2(config *tls.Config, answer func(*http2.Framer, uint32) error) *http.Server {
	config.NextProtos = []string{"h2", "http/1.1"}
	serve := func(_ *http.Server, conn *tls.Conn, _ http.Handler) {
		framer, answered := http2.NewFramer(conn, conn), uint32(0)
		_, err := io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
		for err = errors.Join(err, framer.WriteSettings()); err == nil; {
			var frame http2.Frame
			if frame, err = framer.ReadFrame(); err != nil {
				return
			}
			head := frame.Header()
			if head.StreamID > answered && (head.Type == http2.FrameData || head.Flags.Has(http2.FlagHeadersEndStream)) {
				answered, err = head.StreamID, answer(framer, head.StreamID)
			}
			if err == nil && head.Type == http2.FrameData && head.Length > 0 {
				err = framer.WriteWindowUpdate(0, head.Length)
			}
		}
	}
	return &http.Server{Handler: http.HandlerFunc(echo), TLSConfig: config, TLSNextProto: map[string]func(*http.Server, *tls.Conn, http.Handler){"h2": serve}}
}

func TestOriginsThatNeedHTTP1(t *testing.T) {
	t.Parallel()
	uploads := []string{"", "a form", largeBody}
	for name, c := range map[string]struct {
		answer func(*http2.Framer, uint32) error
		bodies []string
	}{
		// IIS does this for Windows logins and client certificates.
		"a reset": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeHTTP11Required) }, uploads},
		"GOAWAY":  {func(f *http2.Framer, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeHTTP11Required, nil) }, uploads},
		"an odd field": {func(f *http2.Framer, id uint32) error {
			var block bytes.Buffer
			encoder := hpack.NewEncoder(&block)
			return errors.Join(encoder.WriteField(hpack.HeaderField{Name: ":status", Value: "200"}), encoder.WriteField(hpack.HeaderField{Name: "x-id[0]", Value: "1"}),
				f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: true}))
		}, uploads[:1]},
	} {
		for _, body := range c.bodies {
			t.Run(fmt.Sprint(name, ", ", len(body), " bytes"), func(t *testing.T) {
				t.Parallel()
				listener, config, n := secureListener(t)
				url, method := serveTLS(t, listener, bareHTTP2(config, c.answer)), http.MethodPost
				if body == "" {
					method = http.MethodGet
				}
				for _, clientHTTP2 := range []bool{true, false} {
					resp, err := n.Trust(n.TLS(), clientHTTP2).Open(method, url, strings.NewReader(body), "Te: trailers")
					must(t, err)
					if got, err := io.ReadAll(resp.Body); string(got) != "HTTP/1.1"+body {
						t.Errorf("%s, %.300q, %v", resp.Status, got, err)
					}
				}
			})
		}
	}
}

func TestAnUploadIsSentAgainOnlyIfItWasTurnedAway(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		first func(*http2.Framer, uint32) error
		again bool
	}{
		// nginx does this after a connection's thousandth request.
		"GOAWAY before it": {func(f *http2.Framer, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeNo, nil) }, true},
		"a refused stream": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeRefusedStream) }, true},
		"GOAWAY after it": {func(f *http2.Framer, id uint32) error {
			return errors.Join(f.WriteGoAway(id, http2.ErrCodeHTTP11Required, nil), io.EOF)
		}, false},
		"a protocol error": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeProtocol) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			listener, config, n := secureListener(t)
			var tries atomic.Int32
			url := serveTLS(t, listener, bareHTTP2(config, func(f *http2.Framer, id uint32) error {
				if tries.Add(1) == 1 {
					return c.first(f, id)
				}
				const status200 = 0x88
				return f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: []byte{status200}, EndHeaders: true, EndStream: true})
			}))
			resp, err := n.Trust(n.TLS(), false).Open(http.MethodPost, url, strings.NewReader("a payment"))
			must(t, err)
			defer resp.Body.Close()
			if (resp.StatusCode == http.StatusOK) != c.again {
				t.Errorf("%s after %d tries", resp.Status, tries.Load())
			}
		})
	}
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	// nginx's page, from ngx_http_special_response.c.
	const nginxPage = "<html>\r\n<head><title>400 No required SSL certificate was sent</title></head>\r\n"
	for name, c := range map[string]struct {
		auth tls.ClientAuthType
		// without is what a client with no certificate gets, if the handshake lets it in.
		without http.HandlerFunc
		status  int
		refused bool
	}{
		"required":              {auth: tls.RequireAnyClientCert, status: 502, refused: true},
		"required, as in nginx": {tls.RequestClientCert, answering(400, nginxPage), 502, true},
		"optional":              {tls.RequestClientCert, answering(200, "anonymous"), 200, false},
		"optional, and a 400":   {tls.RequestClientCert, answering(400, "anonymous"), 400, false},
		"optional, and a crash": {tls.RequestClientCert, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 502, false},
	} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			for _, useHTTP2 := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s, %s, HTTP2 %t", name, tls.VersionName(version), useHTTP2), func(t *testing.T) {
					t.Parallel()
					warned := nodetest.NewLogWatch("needs a client certificate")
					listener, config, n := secureListener(t, func(cfg *node.Config) { cfg.Log = warned.Logger })
					config.ClientAuth, config.MaxVersion = c.auth, version
					server := &http.Server{TLSConfig: config, Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
						if len(r.TLS.PeerCertificates) == 0 {
							c.without(w, r)
						}
					})}
					server.Protocols.SetHTTP1(true)
					server.Protocols.SetHTTP2(useHTTP2)
					own := &tls.Config{Certificates: config.Certificates, InsecureSkipVerify: true} // it meets the node's certificate and the origin's
					url := serveTLS(t, listener, server)

					first := n.Trust(own, useHTTP2).Get(url)
					if first.Status != c.status || strings.Contains(first.Body, "client certificate") != c.refused || warned.Seen() != c.refused ||
						c.status != 502 && first.Body != "anonymous" {
						t.Fatalf("%d %s; logged: %t", first.Status, first.Body, warned.Seen())
					}
					if second := n.Get(url); (second.Status == http.StatusOK && second.CacheStatus() == "") != c.refused {
						t.Errorf("then %d, %s", second.Status, second.CacheStatus())
					}
				})
			}
		}
	}
}

// RFC 9112 §9.8.
func TestABodyThatEndsWithItsTLSConnection(t *testing.T) {
	t.Parallel()
	const tarball = "one third, two thirds, the end"
	for _, clientHTTP2 := range []bool{false, true} {
		t.Run(fmt.Sprint("HTTP2 ", clientHTTP2), func(t *testing.T) {
			t.Parallel()
			listener, config, n := secureListener(t)
			var cut atomic.Bool
			url := serveTLS(t, listener, &http.Server{TLSConfig: config, TLSNextProto: map[string]func(*http.Server, *tls.Conn, http.Handler){},
				Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
					conn, _, _ := http.NewResponseController(w).Hijack()
					defer conn.Close()
					_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+lasting+"\r\n\r\n"+tarball[:10])
					if !cut.Swap(true) {
						_ = conn.(*tls.Conn).NetConn().Close()
					}
					_, _ = io.WriteString(conn, tarball[10:])
				})})
			outside := n.Dial()
			_, _ = fmt.Fprintf(outside, "GET %s/outside HTTP/1.1\r\nHost: a\r\n\r\n", url)
			resp, err := http.ReadResponse(bufio.NewReader(outside), nil)
			must(t, err)
			expectBroken(t, resp.Body) // with no tunnel, nothing else could show the doubt

			cut.Store(false)
			n.Trust(n.TLS(), clientHTTP2)
			// Go's client takes a missing alert for the end, with a proxy or without.
			for i, want := range []string{tarball[:10], tarball, tarball} {
				if got := n.Get(url); got.Body != want || got.Hit() != (i == 2) {
					t.Errorf("%d: %q, %s", i, got.Body, got.CacheStatus())
				}
			}
		})
	}
}

func TestOnlyItsOwnClientGetsABodyThatMayBeCut(t *testing.T) {
	t.Parallel()
	listener, config, n := secureListener(t)
	var cut atomic.Bool
	joined := make(chan struct{})
	url := serveTLS(t, listener, &http.Server{TLSConfig: config, TLSNextProto: map[string]func(*http.Server, *tls.Conn, http.Handler){},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			if _, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+lasting+"\r\n\r\nstart"); !cut.Swap(true) {
				<-joined
				_ = conn.(*tls.Conn).NetConn().Close()
			}
			_, _ = io.WriteString(conn, " and end")
		})})

	own := n.TLS()
	own.ServerName = "127.0.0.1"
	below := &endWatch{Conn: connectTo(t, n, listener.Addr().String())}
	session := tls.Client(below, own)
	_, _ = fmt.Fprintf(session, "GET / HTTP/1.1\r\nHost: %s\r\n\r\n", listener.Addr())
	first, err := http.ReadResponse(bufio.NewReader(session), nil)
	must(t, err)
	second, err := n.Trust(n.TLS(), true).Open(http.MethodGet, url, nil)
	must(t, err)
	close(joined)
	if got, _ := io.ReadAll(first.Body); string(got) != "start" || !below.ended {
		t.Errorf("the first client got %q; it can tell that the alert is missing: %t", got, below.ended)
	}
	if got, err := io.ReadAll(second.Body); string(got) != "start and end" || err != nil {
		t.Errorf("the second client got %q, %v", got, err)
	}
}

// endWatch tells whether TLS came to the end of its connection, which a closure alert would have spared it.
type endWatch struct {
	net.Conn
	ended bool
}

func (w *endWatch) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	w.ended = errors.Is(err, io.EOF)
	return n, err
}

func TestAPlainBodyThatEndsWithItsConnectionIsNotStored(t *testing.T) {
	t.Parallel()
	origin, n := nodetest.StartOrigin(t, verbatim("HTTP/1.1 200 OK\n"+lasting+"\n\nwhole or not")), nodetest.Start(t)
	for range 2 {
		if got := n.Get(origin.URL); got.Body != "whole or not" || !strings.Contains(got.CacheStatus(), "detail=unframed") {
			t.Errorf("%q, %s", got.Body, got.CacheStatus())
		}
	}
}

func TestMalformedFieldLines(t *testing.T) {
	t.Parallel()
	shared := newRig(t)
	const kept = "HTTP/1.1 200 OK\n" + lasting + "\nContent-Length: 2"
	for line, stored := range map[string]bool{
		"X-Id[0]: 1": true, "X-A: a\x01b": true, "X-A: \x00\n folded": true, "no colon": true, "X A: 1": true, "caf\xe9: 1": true,
		"Cache-Control: private\x7f": false, "Vary: Cookie\x00": false, "X-A: 1\rSet-Cookie: a=b": false,
	} {
		t.Run(fmt.Sprintf("%q", line), func(t *testing.T) {
			r := shared.with(t)
			client, origin := r.begin(request("GET", "/"))
			origin.send(kept + "\n" + line + "\n\nok")
			client.expectHead(kept + via).expect("ok")
			if got := r.Get("http://"+r.host+"/", "Cache-Control: only-if-cached"); got.Hit() != stored {
				t.Errorf("then %s", got.CacheStatus())
			}
		})
	}
}

func TestAnIdleConnectionIsNotUsedAsItsOriginClosesIt(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		field string
		idle  time.Duration
	}{"a stated time": {"Keep-Alive: max=9, timeout=1\n", 600 * time.Millisecond}, "none": {"", 1600 * time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, post := newRig(t), request("POST", "/", "Content-Length: 4")+"form"
			client, origin := r.begin(post)
			origin.expect("form").send("HTTP/1.1 204 No Content\n" + c.field + "\n")
			client.open(204)
			time.Sleep(c.idle) // it is the time itself that is tested
			client.send(post)
			origin.expectEnd()
			origin = r.accept()
			origin.head()
			origin.expect("form").send(okay)
			client.answer(200, "ok")
		})
	}
}
