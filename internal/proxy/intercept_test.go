package proxy_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

func interceptingLoopback(t *testing.T) nodetest.Option {
	return nodetest.WithRules(t, []string{"127.0.0.1"})
}

func TestInterceptedHTTPS(t *testing.T) {
	for _, http2 := range [][2]bool{{false, false}, {false, true}, {true, false}, {true, true}} {
		t.Run(fmt.Sprintf("HTTP2 from the client %t, to the origin %t", http2[0], http2[1]), func(t *testing.T) {
			origin := nodetest.StartSecureOrigin(t, http2[1], func(w http.ResponseWriter, r *http.Request) {
				nodetest.AddFields(w.Header(), "Cache-Control: max-age=60", "X-Proto: "+r.Proto, "X-Target: "+r.RequestURI)
				switch {
				case r.Method == http.MethodPost:
					body, _ := io.ReadAll(r.Body)
					w.Header().Set("Trailer", "X-Sum")
					_, _ = w.Write(body)
					w.Header().Set("X-Sum", "done")
				case r.URL.Path == "/broken":
					_, _ = io.WriteString(w, "half")
					_ = http.NewResponseController(w).Flush()
					panic(http.ErrAbortHandler)
				default:
					w.Header().Set("Content-Length", "1234")
					_, _ = w.Write(make([]byte, 1234))
				}
			})
			n := nodetest.Start(t, interceptingLoopback(t), origin.Trusted)
			n.Trust(n.TLS(), http2[0])

			const target = "//a/../b%2F?c=+"
			for i, method := range []string{http.MethodHead, http.MethodGet, http.MethodGet, http.MethodHead} {
				resp, err := n.Open(method, origin.URL+target, nil)
				if err != nil {
					t.Fatal(err)
				}
				body, err := io.ReadAll(resp.Body)
				hit := strings.Contains(resp.Header.Get("Cache-Status"), "hit")
				if err != nil || resp.ContentLength != 1234 || (len(body) == 0) != (method == http.MethodHead) || resp.TransferEncoding != nil || hit != (i > 1) ||
					(resp.ProtoMajor == 2) != http2[0] || (resp.Header.Get("X-Proto") == "HTTP/2.0") != http2[1] || resp.Header.Get("X-Target") != target {
					t.Errorf("%s %d: %d bytes, %v, %s %v", method, i, len(body), err, resp.Proto, resp.Header)
				}
			}

			upload := strings.Repeat("upload", 1<<18)
			resp, err := n.Open(http.MethodPost, origin.URL, io.MultiReader(strings.NewReader(upload)), "Te: trailers")
			if err != nil {
				t.Fatal(err)
			}
			if echo, err := io.ReadAll(resp.Body); string(echo) != upload || resp.Trailer.Get("X-Sum") != "done" {
				t.Errorf("the echo has %d bytes, %v, trailer %v", len(echo), err, resp.Trailer)
			}
			if got, err := n.Try(http.MethodGet, origin.URL+"/broken"); err == nil && got.Status == http.StatusOK {
				t.Errorf("a broken body looks whole: %q", got.Body)
			}
		})
	}
}

func TestBadOriginCertificateIsAClearError(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, true, nodetest.Fresh())
	n := nodetest.Start(t, interceptingLoopback(t))
	got := n.Trust(n.TLS(), true).Get(origin.URL)
	if got.Status != http.StatusBadGateway || !strings.Contains(got.Body, "certificate") || origin.Count() > 0 {
		t.Errorf("%d %s", got.Status, got.Body)
	}
}

func TestOtherHostsStayTunnels(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, true, nodetest.Fresh())
	n := nodetest.Start(t, nodetest.WithRules(t, []string{"*.example.org", "all"}), origin.Trusted)
	if got := n.Trust(&tls.Config{RootCAs: n.Config.OriginRoots}, true).Get(origin.URL + "/a"); got.Body != "/a" || got.CacheStatus() != "" {
		t.Errorf("%q, %v", got.Body, got.Header)
	}
}

// connectTo returns a tunnel through the node.
func connectTo(t *testing.T, n *nodetest.Node, address string) net.Conn {
	t.Helper()
	conn := n.Dial()
	_, _ = fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", address)
	if resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodConnect}); err != nil || resp.StatusCode != http.StatusOK {
		t.Fatal(resp, err)
	}
	return conn
}

func TestInsideATunnel(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, true, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") != "" {
			conn, buffered, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.Copy(conn, buffered)
		}
	})
	other := nodetest.StartSecureOrigin(t, false, nodetest.Fresh())
	n, own := nodetest.Start(t, interceptingLoopback(t), origin.Trusted), strings.TrimPrefix(origin.URL, "https://")
	for request, want := range map[string]int{
		"GET / HTTP/1.1\r\nHost: " + own:                    200,
		"GET https://" + own + "/ HTTP/1.1\r\nHost: " + own: 200,
		"GET / HTTP/1.0": 200,
		"GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: echo\r\nHost: " + own: 101,
		"GET / HTTP/1.1\r\nHost: localhost":                                      421,
		"GET / HTTP/1.1\r\nHost: " + strings.TrimPrefix(other.URL, "https://"):   421,
		"GET " + other.URL + "/ HTTP/1.1\r\nHost: " + own:                        421,
		"GET http://" + own + "/ HTTP/1.1\r\nHost: " + own:                       421,
		"CONNECT " + own + " HTTP/1.1\r\nHost: " + own:                           400,
	} {
		config := n.TLS()
		config.ServerName = "127.0.0.1"
		session := tls.Client(connectTo(t, n, own), config)
		_, _ = io.WriteString(session, request+"\r\n\r\n")
		in := bufio.NewReader(session)
		if resp, err := http.ReadResponse(in, nil); err != nil || resp.StatusCode != want {
			t.Errorf("%q: got %v, %v; want %d", request, resp, err, want)
		} else if want == http.StatusSwitchingProtocols {
			_, _ = io.WriteString(session, "ping\n")
			if echo, err := in.ReadString('\n'); echo != "ping\n" {
				t.Errorf("the echo is %q, %v", echo, err)
			}
		}
	}
	if other.Count() > 0 {
		t.Error("a request reached another host")
	}
}

func TestWhatIsNotTLSPassesThroughAnInterceptedHost(t *testing.T) {
	origin, n := nodetest.StartOrigin(t, nodetest.Fresh()), nodetest.Start(t, interceptingLoopback(t))
	conn := connectTo(t, n, strings.TrimPrefix(origin.URL, "http://"))
	_, _ = io.WriteString(conn, "GET /a HTTP/1.0\r\n\r\n")
	if text, err := io.ReadAll(conn); !strings.HasSuffix(string(text), "\r\n\r\n/a") || strings.Contains(string(text), "Via") {
		t.Errorf("%q, %v", text, err)
	}
}

func TestASessionIsResumedInAnotherTunnel(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, false, nodetest.Fresh())
	n := nodetest.Start(t, interceptingLoopback(t), origin.Trusted)
	config := n.TLS()
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	n.Trust(config, false)
	for _, want := range []bool{false, true} {
		resp, err := n.Open(http.MethodGet, origin.URL+"/a", nil, "Connection: close")
		must(t, err)
		if body, err := io.ReadAll(resp.Body); string(body) != "/a" || resp.TLS.DidResume != want {
			t.Errorf("got %q, %v; resumed is %t", body, err, resp.TLS.DidResume)
		}
	}
}

func TestAForcedShutdownMakesNoBodyLookWhole(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Transfer-Encoding", "identity") // so that only the close ends it
		_, _ = io.WriteString(w, "half")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	n := nodetest.Start(t, interceptingLoopback(t), origin.Trusted)
	resp, err := n.Trust(n.TLS(), false).Open(http.MethodGet, origin.URL, nil)
	must(t, err)
	_, err = io.ReadFull(resp.Body, make([]byte, len("half")))
	must(t, err)
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	_ = n.Shutdown(expired) // which may say that the time ran out
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("the body ended as if it were whole")
	}
}
