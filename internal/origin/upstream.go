package origin

import (
	"bufio"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/rules"
)

// Upstream is a parent proxy. The environment's HTTP_PROXY is never one, as it may name this very node.
type Upstream struct {
	address string
	secure  bool
	// authorization is the value of Proxy-Authorization, if there are credentials.
	authorization string
	except        rules.Hosts
}

// ParseUpstream reads [http[s]://][user:password@]host[:port]. Its errors do not quote the text.
func ParseUpstream(text string, except rules.Hosts) (*Upstream, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || len(u.Path) > 1 || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("not of the form http://user:password@host:port; write @, /, # and % in a password as %40, %2F, %23 and %25")
	}
	if _, err := strconv.ParseUint(portOf(u), 10, 16); err != nil {
		return nil, errors.New("the port is out of range")
	}
	parent := &Upstream{address: net.JoinHostPort(u.Hostname(), portOf(u)), secure: u.Scheme == "https", except: except}
	if u.User != nil {
		password, _ := u.User.Password()
		parent.authorization = "Basic " + base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password))
	}
	return parent, nil
}

func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

// errUpstream marks a failure of the parent proxy, and not of the origin.
var errUpstream = errors.New("the upstream proxy")

// ErrParentRefused marks a parent proxy's 4xx, which says nothing of the origin.
var ErrParentRefused = fmt.Errorf("%w", errUpstream)

// viaParent reports whether a host is reached through the parent. A parent
// elsewhere would take a loopback address for its own.
func (c *Client) viaParent(host string) bool {
	if c.parent == nil || c.parent.except.Match(host) {
		return false
	}
	parentHost, _, _ := net.SplitHostPort(c.parent.address)
	parentAddr, _ := literal(parentHost)
	addr, _ := literal(strings.ToLower(host))
	return !addr.IsLoopback() || parentAddr.IsLoopback()
}

const (
	// Behind a parent the resolver may know no outside name, and be slow to say so.
	resolveTimeout = 500 * time.Millisecond
	resolveTerm    = time.Minute
)

// These stand for the address of a host that only the parent can resolve.
var (
	somePublicAddr  = netip.MustParseAddr("192.0.2.0")
	somePrivateAddr = netip.MustParseAddr("240.0.0.0")
	privateDomains  = []string{".local", ".localdomain", ".internal", ".lan", ".home.arpa"}
)

type resolved struct {
	addr  netip.Addr
	until time.Time
}

// vet stands in for the guard of a dial that the parent makes, and returns the address to class the host by.
func (c *Client) vet(ctx context.Context, host, port string, local bool) (netip.Addr, error) {
	host = strings.ToLower(host)
	addr, known := literal(host)
	if last, ok := c.resolutions.Get(host); !known && ok && time.Now().Before(last.until) {
		addr = last.addr
	} else if !known {
		addr = c.resolve(ctx, host)
		c.resolutions.Add(host, resolved{addr, time.Now().Add(resolveTerm)})
	}
	number, _ := strconv.ParseUint(port, 10, 16) // the parent refuses any other
	return addr, c.Guard.check(netip.AddrPortFrom(addr, uint16(number)), local)
}

// resolve returns a name's address of the strictest class.
func (c *Client) resolve(ctx context.Context, host string) netip.Addr {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), resolveTimeout)
	defer cancel()
	if addrs, err := c.lookup(ctx, "ip", host); err == nil && len(addrs) > 0 {
		return slices.MaxFunc(addrs, func(a, b netip.Addr) int { return cmp.Compare(c.Guard.Class(a), c.Guard.Class(b)) }).Unmap().WithZone("")
	}
	name := strings.TrimSuffix(host, ".")
	switch last := name[strings.LastIndexByte(name, '.')+1:]; {
	case last == "" || last[0] >= '0' && last[0] <= '9':
		return netip.IPv4Unspecified() // such as 127.1, which a parent may take for an address
	case last == name || slices.ContainsFunc(privateDomains, func(domain string) bool { return strings.HasSuffix(name, domain) }):
		return somePrivateAddr
	}
	return somePublicAddr
}

// dialParent connects to the parent, which every client may use.
func (c *Client) dialParent(ctx context.Context) (net.Conn, error) {
	wire, err := c.dial(ctx, c.parent.address, true)
	if err == nil && c.parent.secure {
		wire, err = c.handshake(ctx, wire, c.parent.address, nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%w %s: %w", errUpstream, c.parent.address, err)
	}
	return wire, nil
}

// tunnelViaParent has the parent CONNECT to an address.
func (c *Client) tunnelViaParent(ctx context.Context, address string) (net.Conn, error) {
	wire, err := c.dialParent(ctx)
	if err != nil {
		return nil, err
	}
	_ = wire.SetDeadline(time.Now().Add(min(dialTimeout, c.Timeout()))) // a closed connection fails the exchange
	req := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{"User-Agent": {""}, "Via": {c.via}}}
	c.parent.authorize(req.Header)
	var resp *http.Response
	if err = req.Write(wire); err == nil {
		// A byte at a time, so that nothing of the tunnel is read along.
		resp, err = http.ReadResponse(bufio.NewReader(byteReader{io.LimitReader(wire, MaxHeadBytes)}), req)
	}
	if err == nil && resp.StatusCode/100 != 2 {
		err = refusedByParent(resp.StatusCode)
	} else if err != nil {
		err = fmt.Errorf("%w: %w", errUpstream, err)
	}
	if err != nil {
		_ = wire.Close()
		return nil, err
	}
	return wire, wire.SetDeadline(time.Time{})
}

func (u *Upstream) authorize(header http.Header) {
	if u.authorization != "" {
		header["Proxy-Authorization"] = []string{u.authorization}
	}
}

func refusedByParent(status int) error {
	if status == http.StatusProxyAuthRequired {
		return fmt.Errorf("%w answered 407; check the user and password in --upstream-proxy", ErrParentRefused)
	}
	cause := errUpstream
	if status < http.StatusInternalServerError {
		cause = ErrParentRefused
	}
	return fmt.Errorf("%w answered %d %s", cause, status, http.StatusText(status))
}

type byteReader struct{ io.Reader }

func (r byteReader) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), 1)]) }
