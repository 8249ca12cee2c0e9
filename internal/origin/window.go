package origin

import (
	"net/http"
	"sync"
)

// An HTTP/2 origin may send a stream's whole window while the client reads nothing, and that
// is this node's memory. Yet a small window slows a download. So only a few downloads get a wide one.
const (
	wideWindow, narrowWindow = 4 << 20, 256 << 10
	maxWide                  = 8
)

func (w way) window() int {
	if w.narrow {
		return narrowWindow
	}
	return wideWindow
}

// chooseWindow sets an exchange's way. It returns the function that frees its wide window, which may be called many times.
func (c *Client) chooseWindow(x *exchange) (free func()) {
	if x.way.http1 || x.out.URL.Scheme != "https" || x.out.Method != http.MethodGet {
		return func() {}
	}
	select {
	case c.wide <- struct{}{}:
		return sync.OnceFunc(func() { <-c.wide })
	default:
		x.way.narrow = true
		return func() {}
	}
}
