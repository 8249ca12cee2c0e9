package bench

import (
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

// fakeProxy answers every request with what reply makes of the one target.
func fakeProxy(t *testing.T, secure bool, reply func(*target) []byte) (*server, *target) {
	t.Helper()
	o, err := origin.Start(anyPort)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = o.Close() })
	want := newTarget(o.URL, "a", 300*kib)
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		body := reply(want)
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body)
	}))
	t.Cleanup(proxy.Close)
	if secure {
		o.URL, proxy.TLS = "https://"+hostOf(o.URL), &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
		proxy.EnableHTTP2 = true
		proxy.StartTLS()
	} else {
		proxy.Start()
	}
	var spent usage
	return &server{addr: hostOf(proxy.URL), origin: o, meter: func() (usage, error) {
		spent.cpu += tick
		return spent, nil
	}}, want
}

func TestViolationsAreErrors(t *testing.T) {
	stored := func(want *target) []byte { return want.body }
	short := func(want *target) []byte { return want.body[:kib] }
	flipped := func(want *target) []byte {
		last := len(want.body) - 1
		return append(want.body[:last:last], ^want.body[last])
	}
	fetched := func(want *target) []byte {
		response, err := http.Get(want.url)
		if err != nil {
			return nil
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return body
	}
	for name, c := range map[string]struct {
		reply func(*target) []byte
		check func(tally) error
		mark  string
		want  error
	}{
		"a true hit":            {stored, tally.allHits, "", nil},
		"a true miss":           {fetched, tally.allMisses, "", nil},
		"a wrong last byte":     {flipped, tally.allHits, "", origin.ErrWrong},
		"a short body":          {short, tally.allHits, "", origin.ErrWrong},
		"a hit that was a miss": {fetched, tally.allHits, "", errNotHit},
		"a miss that was a hit": {stored, tally.allMisses, "", errNotMiss},
		"a hit from no peer":    {stored, tally.allHits, fromPeer, errUnmarked},
	} {
		for _, protocol := range []string{"plain", "TLS", "HTTP/2"} {
			t.Run(name+", "+protocol, func(t *testing.T) {
				t.Parallel()
				v, want := fakeProxy(t, protocol != "plain", c.reply)
				l := v.cycle(2, want)
				l.mark, l.http2 = c.mark, protocol == "HTTP/2"
				s, err := v.steady(l, 20*time.Millisecond, c.check)(t.Context())
				if !errors.Is(err, c.want) || err == nil && s.requests == 0 {
					t.Errorf("got %v after %d requests, want %v", err, s.requests, c.want)
				}
			})
		}
	}
}

func TestAResponseMayComeByteByByte(t *testing.T) {
	e := exchange{target: &target{body: []byte("hello")}}
	response := []byte("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nhello")
	for i := range response {
		if done, err := e.feed(response[i : i+1]); err != nil || done != (i == len(response)-1) {
			t.Fatalf("byte %d: done is %v, with error %v", i, done, err)
		}
	}
}
