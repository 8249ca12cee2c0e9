package origin

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func start(t *testing.T) *Server {
	t.Helper()
	s, err := Start("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

type answer struct {
	status int
	header http.Header
	body   []byte
}

// ask sends a request, with a header written as "Name: value" or none.
func ask(t *testing.T, method, url, header string) answer {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	if name, value, ok := strings.Cut(header, ": "); ok {
		request.Header.Set(name, value)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return answer{response.StatusCode, response.Header, body}
}

func TestExchangesAndTheirCount(t *testing.T) {
	s := start(t)
	o := Object{Name: "a b", Size: 70_001}
	empty, huge := Object{Name: "empty"}, Object{Name: "huge", Size: MaxSize}
	hugeEnd := make([]byte, 13)
	huge.content().fill(hugeEnd, MaxSize-13)
	etag := ask(t, "HEAD", o.URL(s.URL), "").header.Get("ETag")

	want := s.Stats()
	for _, c := range []struct {
		method string
		object Object
		header string
		status int
		length string
		body   []byte
	}{
		{"GET", o, "", 200, "70001", bodyOf(o)},
		{"GET", empty, "", 200, "0", nil},
		{"HEAD", huge, "", 200, "1099511627776", nil},
		{"GET", o, "If-None-Match: " + etag, 304, "", nil},
		{"GET", o, `If-None-Match: "other"`, 200, "70001", bodyOf(o)},
		{"GET", o, "If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT", 304, "", nil},
		{"GET", o, "Range: bytes=3-12", 206, "10", bodyOf(o)[3:13]},
		{"GET", huge, "Range: bytes=-13", 206, "13", hugeEnd},
	} {
		got := ask(t, c.method, c.object.URL(s.URL), c.header)
		if length := got.header.Get("Content-Length"); got.status != c.status || length != c.length || !bytes.Equal(got.body, c.body) {
			t.Errorf("%s %s %s: status %d, Content-Length %s, %d bytes", c.method, c.object.Name, c.header, got.status, length, len(got.body))
		}
		want.Requests++
		want.Bytes += int64(len(c.body))
	}
	if got, err := ReadStats(t.Context(), s.URL); err != nil || got != want {
		t.Errorf("stats %+v, %v; want %+v", got, err, want)
	}
	if got := ask(t, "GET", s.URL+statsPath, "").header.Get("Cache-Control"); got != "no-store" {
		t.Errorf("stats have Cache-Control %q", got)
	}
}

func TestMaxAge(t *testing.T) {
	s := start(t)
	for age, want := range map[time.Duration]string{0: "31536000", 8 * time.Second: "8", AlwaysStale: "0"} {
		o := Object{Name: "a", Size: 64, MaxAge: age}
		got := ask(t, "GET", o.URL(s.URL), "")
		if got.header.Get("Cache-Control") != "public, max-age="+want || !bytes.Equal(got.body, bodyOf(o)) {
			t.Errorf("%v: got %v", age, got.header)
		}
	}
}

func TestBadRequestsAreRefusedAndNotCounted(t *testing.T) {
	s := start(t)
	for path, want := range map[string]int{
		"/o/a/-1":            400,
		"/o/a/1KB":           400,
		"/o/a/1099511627777": 400,
		"/o/a/1?maxage=8":    400,
		"/o/a/1?max-age=-1":  400,
		"/o/a":               404,
	} {
		if got := ask(t, "GET", s.URL+path, "").status; got != want {
			t.Errorf("%s: status %d, want %d", path, got, want)
		}
	}
	if got := ask(t, "POST", s.URL+"/o/a/1", "").status; got != http.StatusMethodNotAllowed {
		t.Errorf("POST: status %d", got)
	}
	if got := s.Stats(); got.Requests != 0 {
		t.Errorf("counted %+v", got)
	}
}

func TestReadStatsRefusesAnotherServer(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"requests": 3}`)
	}))
	defer other.Close()
	if _, err := ReadStats(t.Context(), other.URL); err == nil || !strings.Contains(err.Error(), "not the lab's origin") {
		t.Errorf("got %v", err)
	}
}
