package origin

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/metrics"
)

func TestAShortBodyFailsEveryRead(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "10")
		_, _ = io.WriteString(w, "abc")
	}))
	defer server.Close()
	c := NewClient(Config{Timeout: time.Minute, Metrics: metrics.New()})
	defer c.Close()
	resp, err := c.Do(t.Context(), &Request{Method: http.MethodGet, URL: server.URL + "/", Local: true})
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	for try := range 2 {
		if _, err := io.ReadAll(resp.Body); !errors.Is(err, ErrBroken) {
			t.Errorf("read %d: %v", try, err)
		}
	}
}
