package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/metrics"
)

// tunnelIdleFactor is how many idle timeouts a tunnel may carry nothing, either way.
const tunnelIdleFactor = 12

const tunnelReason = "Connection established"

func (p *Proxy) checkTunnel(r *http.Request, conn *clientConn) *problem {
	host, portText, err := net.SplitHostPort(r.RequestURI)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	switch {
	case err != nil || portErr != nil || host == "" || port == 0 || strings.ContainsAny(host, "@/?#"):
		return denied(http.StatusBadRequest, "CONNECT needs a target of the form host:port.")
	case !conn.local() && !slices.Contains(p.settings().TunnelPorts, uint16(port)):
		return forbidden("--tunnel-ports", fmt.Sprintf("Port %d is not in this proxy's --tunnel-ports.", port))
	}
	return nil
}

// tunnel answers a CONNECT.
func (x *exchange) tunnel() {
	settings := x.proxy.settings()
	if host, _, _ := net.SplitHostPort(x.r.RequestURI); settings.Rules.Intercepts(host) && !x.proxy.Origins.NeedsCertificate(x.r.RequestURI) {
		x.intercept(strings.TrimSuffix(strings.ToLower(host), "."), settings.Authority)
		return
	}
	// The client may have sent all it has and closed its side, which is no reason not to dial.
	far, err := x.proxy.Origins.Tunnel(x.proxy.lifetime, x.r.RequestURI, x.conn.local())
	if err != nil {
		x.fail(problemOf(err, x.r.RequestURI))
		return
	}
	defer far.Close()
	if x.takeOver(http.StatusOK, tunnelReason, x.tunnelHeader()) {
		x.splice(x.conn, far, http.StatusOK)
	}
}

func (x *exchange) tunnelHeader() http.Header {
	header := http.Header{}
	x.sign(header, cache.Outcome{Result: metrics.Tunnel, Forward: "method"})
	return header
}

// switchProtocols passes on a 101, and then whatever the two sides say.
func (x *exchange) switchProtocols(resp *cache.Response) {
	defer resp.Body.Close()
	if resp.Origin.Upgraded == nil || x.r.Header.Get("Upgrade") == "" {
		x.fail(badGateway("http_upgrade_failed", "The origin switched protocols without being asked to."))
		return
	}
	if x.upload.unfinished() {
		x.fail(badGateway("http_upgrade_failed", "The origin switched protocols before the request's body had ended."))
		return
	}
	x.sign(resp.Header, resp.Outcome)
	if x.takeOver(resp.Status, http.StatusText(resp.Status), resp.Header) {
		x.splice(x.conn, resp.Origin.Upgraded, resp.Status)
	}
}

// takeOver takes x.conn from the server and sends a head. If it reports true, the caller must close the connection.
func (x *exchange) takeOver(status int, reason string, header http.Header) bool {
	if _, _, err := http.NewResponseController(x.w).Hijack(); err != nil {
		x.fail(problemOf(err, x.r.URL.Host))
		return false
	}
	var head strings.Builder
	fmt.Fprintf(&head, "HTTP/1.1 %d %s\r\n", status, reason)
	_ = header.Write(&head) // a Builder never fails
	if _, err := io.WriteString(x.conn, head.String()+"\r\n"); err != nil {
		_ = x.conn.Close()
		return false
	}
	_ = x.conn.SetDeadline(time.Time{})
	return true
}

// splice joins the client's connection to far until both are done, and closes them.
func (x *exchange) splice(near, far io.ReadWriteCloser, status int) {
	p := x.proxy
	p.tunnels.RLock()
	defer p.tunnels.RUnlock()
	defer far.Close()
	defer near.Close()
	x.entry.Reason = "tunnel"
	x.record(metrics.Tunnel, status)

	ctx, cut := context.WithCancel(p.lifetime)
	defer cut()
	context.AfterFunc(ctx, func() {
		_ = near.Close()
		_ = far.Close()
	})
	idleLimit := tunnelIdleFactor * p.settings().IdleTimeout
	idle := time.AfterFunc(idleLimit, cut)
	defer idle.Stop()
	var sending atomic.Int32
	sending.Store(2)
	relay := func(to io.WriteCloser, from io.Reader, count func(float64)) {
		readErr, writeErr := pump(to, from, func(n int) {
			idle.Reset(idleLimit)
			count(float64(n))
		})
		half, canHalfClose := to.(interface{ CloseWrite() error })
		switch {
		case writeErr != nil:
			// That side may have spoken before it stopped listening, and the other relay will hear its end.
			idle.Reset(lingerTime)
		case errors.Is(readErr, io.EOF) && canHalfClose && half.CloseWrite() == nil:
		default:
			reset(to)
			cut()
		}
		if sending.Add(-1) == 0 {
			cut()
		}
	}
	go relay(far, near, func(float64) {})
	relay(near, far, func(n float64) {
		x.entry.Bytes += int64(n)
		p.Metrics.OriginBytes.Add(n)
		p.Metrics.ResponseBytes[metrics.Tunnel].Add(n)
	})
	<-ctx.Done()
}

// reset makes the close of a connection tell that the other side failed.
func reset(conn io.Closer) {
	if tcp, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
}

// pump copies until either side fails or from ends.
func pump(to io.Writer, from io.Reader, moved func(int)) (readErr, writeErr error) {
	// Most tunnels are idle, so a buffer starts small and grows only if it fills.
	const smallest, largest = 2 << 10, 256 << 10
	buffer := make([]byte, smallest)
	for {
		n, err := from.Read(buffer)
		if n > 0 {
			moved(n)
			if _, err := to.Write(buffer[:n]); err != nil {
				return nil, err
			}
		}
		if err != nil {
			return err, nil
		}
		if n == len(buffer) && n < largest {
			buffer = make([]byte, 2*n)
		}
	}
}
