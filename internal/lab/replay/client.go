package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

// idleTimeout is shorter than servers' usual ones, so that a request seldom
// meets a connection just as the proxy closes it.
const idleTimeout = 20 * time.Second

var errHungUp = errors.New("the proxy closed the connection without answering")

// client makes one attempt at each request, over kept-alive connections. It
// follows no redirect and reads no proxy setting from the environment.
type client struct {
	transport *http.Transport
	timeout   time.Duration
}

// attempt travels in a request's context, to tell the transport its proxy.
type attempt struct {
	proxy string
	made  bool
}

type attemptKey struct{}

func newClient(concurrency int, timeout time.Duration) *client {
	return &client{timeout: timeout, transport: &http.Transport{
		Proxy:               proxyOnce,
		MaxIdleConnsPerHost: concurrency,
		IdleConnTimeout:     idleTimeout,
		DisableCompression:  true,
	}}
}

// proxyOnce names the proxy for a request's first attempt only. When a reused
// connection dies net/http quietly sends a GET again, which would hide a proxy
// that drops requests; it has no switch for that, but asks here each time.
func proxyOnce(r *http.Request) (*url.URL, error) {
	a, ok := r.Context().Value(attemptKey{}).(*attempt)
	if !ok || a.made {
		return nil, errHungUp
	}
	a.made = true
	return &url.URL{Scheme: "http", Host: a.proxy}, nil
}

func (c *client) close() { c.transport.CloseIdleConnections() }

// fetch gets target through proxy, and returns nil if the answer was the object.
func (c *client) fetch(ctx context.Context, proxy, target string, want origin.Object) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.timeout, fmt.Errorf("timed out after %v", c.timeout))
	defer cancel()
	ctx = context.WithValue(ctx, attemptKey{}, &attempt{proxy: proxy})
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return err
	}
	request.Header.Set("User-Agent", "pcache-lab")
	response, err := c.transport.RoundTrip(request)
	if errors.Is(err, io.EOF) {
		return errHungUp
	} else if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()

	if response.StatusCode != http.StatusOK {
		// A proxy's error page usually says what to change.
		page, _ := io.ReadAll(io.LimitReader(response.Body, 200))
		return fmt.Errorf("status %d %q", response.StatusCode, strings.TrimSpace(string(page)))
	}
	return want.Verify(response.Body)
}
