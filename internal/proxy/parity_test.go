package proxy_test

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/nodetest"
)

// ask is one request of a client. An empty method is GET.
type ask struct {
	method, target string
	fields         []string
	body           string
	// unsized sends the body with no length, and trailer after it.
	unsized bool
	trailer http.Header
}

// answering returns an origin that sends a status, these fields and a body.
func answering(status int, body string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), fields...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// verbatim returns an origin that writes text as it is, and closes. It needs HTTP/1.
func verbatim(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n"))
	}
}

const lasting = "Cache-Control: max-age=600"

// storage serves a file by Range, and by Azure's x-ms-range, which wins.
func storage(w http.ResponseWriter, r *http.Request) {
	if vendor := r.Header.Get("X-Ms-Range"); vendor != "" {
		r.Header.Set("Range", vendor)
	}
	nodetest.AddFields(w.Header(), lasting, `Etag: "a"`, "Content-Type: a/b")
	http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(strings.Repeat("0123456789", 500)))
}

// gzipWithoutVary compresses when asked, and does not say that it depends on that.
func gzipWithoutVary(w http.ResponseWriter, r *http.Request) {
	nodetest.AddFields(w.Header(), lasting, "Content-Type: text/plain")
	if accepted := r.Header.Get("Accept-Encoding"); accepted != "gzip" {
		_, _ = io.WriteString(w, "plain text")
		return
	}
	w.Header().Set("Content-Encoding", "gzip")
	compressed := gzip.NewWriter(w)
	_, _ = io.WriteString(compressed, "plain text")
	_ = compressed.Close()
}

// perClient names, in a field, the client that X-Name names.
func perClient(field string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if nodetest.AddFields(w.Header(), "Cache-Control: public, max-age=600"); r.Header.Get("X-Name") != "" {
			w.Header().Set(field, r.Header.Get("X-Name"))
		}
		_, _ = io.WriteString(w, "manifest")
	}
}

func with(fields ...string) ask { return ask{fields: fields} }

var (
	twice     = []ask{{}, {}}
	largeBody = strings.Repeat("upload", 1<<19)
	named     = []ask{with("X-Name: ann"), {}}
)

var parityCases = map[string]struct {
	origin http.HandlerFunc
	asks   []ask
	// http1 says that the origin cannot do this over HTTP/2, and hits how many answers must come from the store.
	http1 bool
	hits  int
}{
	"a file":             {origin: storage, asks: []ask{{}, {}, {method: "HEAD"}}, hits: 2},
	"ranges":             {origin: storage, asks: []ask{with("Range: bytes=5-9"), {}, with("Range: bytes=-3"), with("Range: bytes=1-2", `If-Range: "z"`)}, hits: 2},
	"a vendor's range":   {origin: storage, asks: []ask{{}, with("x-ms-range: bytes=1000-1999"), with("Range: bytes=0-1", "x-ms-range: bytes=7-8"), {}}, hits: 1},
	"a failed condition": {origin: storage, asks: []ask{{}, with(`If-Match: "z"`)}},
	"a vendor's condition or method": {origin: func(w http.ResponseWriter, r *http.Request) {
		answering(200, r.Header.Get("X-Goog-If-Generation-Match")+r.Header.Get("X-Http-Method-Override")+".", lasting)(w, r)
	}, asks: []ask{with("X-Http-Method-Override: DELETE"), {}, with("x-goog-if-generation-match: 1"), {}}, hits: 1},
	"a range as a 200": {origin: func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") == "" {
			answering(200, "whole", lasting)(w, r)
		} else {
			answering(200, "ho", lasting, "Content-Range: bytes 1-2/5")(w, r)
		}
	}, asks: []ask{with("Range: bytes=1-2"), {}}},
	"gzip with no Vary":       {origin: gzipWithoutVary, asks: []ask{with("Accept-Encoding: gzip"), with("Accept-Encoding: gzip"), {}, {}}, hits: 2},
	"gzip that is refused":    {origin: gzipWithoutVary, asks: []ask{with("Accept-Encoding: gzip"), with("Accept-Encoding: gzip;q=0, br")}},
	"gzip for everyone":       {origin: answering(200, "\x1f\x8b", lasting, "Content-Encoding: gzip"), asks: twice, hits: 1},
	"who pulled an image":     {origin: perClient("Docker-Ratelimit-Source"), asks: named, hits: 1},
	"a client's quota":        {origin: perClient("X-Ratelimit-Remaining"), asks: named, hits: 1},
	"a client's address":      {origin: perClient("X-Your-Ip"), asks: named, hits: 1},
	"a client's name":         {origin: perClient("X-Ausername"), asks: named, hits: 1},
	"a client's cookie":       {origin: perClient("Set-Cookie"), asks: named, hits: 1},
	"a secret that is echoed": {origin: perClient("X-Debug"), asks: []ask{with("X-Name: 0123456789abcdef", "Authorization: Bearer 0123456789abcdef"), {}}},
	"fields of the content":   {origin: answering(200, "[]", lasting, "X-Amz-Meta-User: ann", "X-Next-Page-Token: 2", "X-Author: bob"), asks: twice, hits: 1},

	"odd targets":     {origin: answering(200, "ok"), asks: []ask{{target: "//a/../b%2F?c=+&d"}, {target: "/%C3%A9?"}, {target: "/a;b=c,d"}}},
	"odd methods":     {origin: answering(207, "ok"), asks: []ask{{method: "PROPFIND", body: "<a/>"}, {method: "OPTIONS"}, {method: "DELETE", body: "a"}, {body: "a GET's"}}},
	"odd fields":      {origin: answering(200, "ok", "A: 1", "A:", "A: caf\xe9", "X_y: 1"), asks: []ask{with("B: 1", "B:", "B: caf\xe9", "X_y: 1")}},
	"long fields":     {origin: answering(200, "ok", "A: "+largeBody[:30<<10]), asks: []ask{with("Cookie: a=" + largeBody[:30<<10])}},
	"no content":      {origin: answering(204, "", lasting), asks: twice, hits: 1},
	"an empty body":   {origin: answering(200, "", "Grpc-Status: 5"), asks: []ask{{}, {method: "POST"}, {method: "POST", body: "a", unsized: true}}},
	"a redirect":      {origin: answering(307, "", "Location: //elsewhere/a/../b?s=a%2Fb+c"), asks: twice},
	"an error":        {origin: answering(503, "later", "Retry-After: 1"), asks: twice},
	"no such status":  {origin: answering(799, "odd", lasting), asks: twice},
	"a challenge":     {origin: answering(401, "who?", `Www-Authenticate: Basic realm="a"`), asks: []ask{{}, with("Authorization: Basic YTpi")}},
	"uploads":         {origin: answering(201, "ok"), asks: []ask{{method: "PUT", body: largeBody}, {method: "POST", body: largeBody, unsized: true}, {method: "POST"}}},
	"upload trailers": {origin: answering(200, "ok"), asks: []ask{{method: "POST", body: "a", unsized: true, trailer: http.Header{"X-Sum": {"1"}}}}},
	"an invitation":   {origin: answering(200, "ok"), asks: []ask{{method: "PUT", body: "a", fields: []string{"Expect: 100-continue"}}}},
	"early hints": {origin: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Link", "</a>")
		w.WriteHeader(http.StatusEarlyHints)
		answering(200, "ok")(w, r)
	}, asks: twice},
	"trailers": {origin: func(w http.ResponseWriter, r *http.Request) {
		answering(200, "ok", lasting, "Trailer: X-Sum")(w, r)
		w.Header().Set("X-Sum", "1")
	}, asks: []ask{with("Te: trailers"), {}}},
	"trailers and no body": {origin: func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).Flush()
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "5")
	}, asks: []ask{{method: "POST", fields: []string{"Te: trailers"}}}},
	"a body that breaks off": {origin: func(w http.ResponseWriter, r *http.Request) {
		answering(200, "half", lasting)(w, r)
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}, asks: twice},
	"HTTP/1.0":              {origin: verbatim("HTTP/1.0 200 OK\nContent-Type: a/b\n\nuntil the close"), asks: twice, http1: true},
	"folded and bare lines": {origin: verbatim("HTTP/1.1 200\nA: 1\n\t2\nb:3\nConnection: close\nContent-Length: 2\n\nok"), asks: twice, http1: true},
}

// TestParity sends each case straight to its origin and through a node, and compares what both ends saw.
func TestParity(t *testing.T) {
	t.Parallel()
	for route, c := range map[string]struct{ secure, clientHTTP2, originHTTP2 bool }{
		"plain": {}, "tunnel, 1.1 to 1.1": {true, false, false}, "tunnel, 1.1 to 2": {true, false, true},
		"tunnel, 2 to 1.1": {true, true, false}, "tunnel, 2 to 2": {true, true, true},
	} {
		t.Run(route, func(t *testing.T) {
			t.Parallel()
			seen := make(chan string, 1)
			handler := func(w http.ResponseWriter, r *http.Request) {
				seen <- describeRequest(r)
				parityCases[r.Header.Get("X-Case")].origin(w, r)
			}
			origin, options := nodetest.StartOrigin(t, handler), []nodetest.Option{}
			if c.secure {
				origin = nodetest.StartSecureOrigin(t, c.originHTTP2, handler)
				options = append(options, interceptingLoopback(t), origin.Trusted)
			}
			n := nodetest.Start(t, options...)
			direct := &http.Transport{DisableCompression: true, ForceAttemptHTTP2: c.clientHTTP2, TLSClientConfig: &tls.Config{RootCAs: n.Config.OriginRoots}}
			proxied, _ := nodetest.Through(n.ProxyAddr().String()).Transport.(*http.Transport)
			proxied.TLSClientConfig, proxied.ForceAttemptHTTP2 = n.TLS(), c.clientHTTP2
			defer direct.CloseIdleConnections()
			defer proxied.CloseIdleConnections()

			for name, test := range parityCases {
				if test.http1 && c.originHTTP2 {
					continue
				}
				base, hits := fmt.Sprintf("%s/%x", origin.URL, name), 0
				for i, a := range test.asks {
					a.fields = append([]string{"X-Case: " + name}, a.fields...)
					wantClient, wantOrigin := a.send(t, direct, base), <-seen
					if got := a.send(t, proxied, base); got != wantClient {
						t.Errorf("%s, %d: the client saw\n%.900s\nand without a proxy\n%.900s", name, i, got, wantClient)
					}
					select {
					case got := <-seen:
						if got != wantOrigin {
							t.Errorf("%s, %d: the origin saw\n%.900s\nand without a proxy\n%.900s", name, i, got, wantOrigin)
						}
					default:
						hits++
					}
				}
				if hits != test.hits {
					t.Errorf("%s: %d hits, want %d", name, hits, test.hits)
				}
			}
		})
	}
}

// send returns all that the client can tell of the response.
func (a ask) send(t *testing.T, transport *http.Transport, base string) string {
	var seen strings.Builder
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
		fmt.Fprintln(&seen, status, describeFields(http.Header(header)))
		return nil
	}})
	var body io.Reader = strings.NewReader(a.body)
	if a.unsized {
		body = io.MultiReader(body)
	}
	req, err := http.NewRequestWithContext(ctx, cmp.Or(a.method, http.MethodGet), base+a.target, body)
	must(t, err)
	req.Trailer = a.trailer
	nodetest.AddFields(req.Header, append(a.fields, "User-Agent: parity")...)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return "a broken response" // a reset may overtake the head
	}
	defer resp.Body.Close()
	content, err := io.ReadAll(resp.Body)
	if err != nil {
		return "a broken response"
	}
	fmt.Fprintln(&seen, resp.StatusCode, describeFields(resp.Header), describeBody(content), describeFields(resp.Trailer))
	return seen.String()
}

func describeRequest(r *http.Request) string {
	content, err := io.ReadAll(r.Body)
	r.Header.Del("Expect") // as net/http's HTTP/2 server does; the client still sees the 100
	return fmt.Sprintln(r.Method, r.Host, r.RequestURI, describeFields(r.Header), describeBody(content), err, describeFields(r.Trailer))
}

func describeBody(content []byte) string {
	return fmt.Sprintf("%.40q %x", content, sha256.Sum256(content))
}

// describeFields leaves out what a proxy adds, the clock, and the framing, which each hop chooses.
func describeFields(header http.Header) string {
	var text bytes.Buffer
	_ = header.WriteSubset(&text, map[string]bool{"Via": true, "Cache-Status": true, "Age": true, "Date": true, "Connection": true, "Content-Length": true})
	return fmt.Sprintf("%q", text.String())
}
