package replay

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Proxies is the set that a replay deals requests to. It may be changed while
// the replay runs, from its hooks or from any goroutine.
type Proxies struct {
	mu   sync.Mutex
	live []*proxy
}

type proxy struct {
	addr     string
	inFlight sync.WaitGroup
}

// NewProxies returns the set of addrs, each host:port or http://host:port.
func NewProxies(addrs ...string) (*Proxies, error) {
	p := &Proxies{}
	for _, addr := range addrs {
		if err := p.Add(addr); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// Add starts dealing to addr, unless it is already in the set.
func (p *Proxies) Add(addr string) error {
	addr, err := hostPort(addr, "")
	if err != nil {
		return fmt.Errorf("proxy %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.index(addr) < 0 {
		p.live = append(p.live, &proxy{addr: addr})
	}
	return nil
}

// Remove stops dealing to addr and waits for its requests in flight, so that
// killing it next fails none of its own clients.
func (p *Proxies) Remove(addr string) {
	addr, _ = hostPort(addr, "") // a bad address is simply not in the set
	p.mu.Lock()
	i := p.index(addr)
	if i < 0 {
		p.mu.Unlock()
		return
	}
	removed := p.live[i]
	p.live = slices.Delete(p.live, i, i+1)
	p.mu.Unlock()
	removed.inFlight.Wait()
}

// Addrs returns the set as it is now.
func (p *Proxies) Addrs() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	addrs := make([]string, len(p.live))
	for i, live := range p.live {
		addrs[i] = live.addr
	}
	return addrs
}

// Replace makes addrs, each host:port, the set. It waits as Remove does.
func (p *Proxies) Replace(addrs []string) error {
	for _, addr := range addrs {
		if err := p.Add(addr); err != nil {
			return err
		}
	}
	var removing sync.WaitGroup
	for _, addr := range p.Addrs() {
		if !slices.Contains(addrs, addr) {
			removing.Go(func() { p.Remove(addr) })
		}
	}
	removing.Wait()
	return nil
}

func (p *Proxies) index(addr string) int {
	return slices.IndexFunc(p.live, func(candidate *proxy) bool { return candidate.addr == addr })
}

// acquire picks a proxy for one request, after which the caller calls inFlight.Done.
func (p *Proxies) acquire(random *rand.Rand) (*proxy, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.live) == 0 {
		return nil, false
	}
	picked := p.live[random.IntN(len(p.live))]
	picked.inFlight.Add(1)
	return picked, true
}

// hostPort reduces an address to host:port. Without a default, the port is required.
func hostPort(addr, defaultPort string) (string, error) {
	bad := fmt.Errorf("%q: write host:port or http://host:port", addr)
	addr = strings.TrimSpace(addr)
	if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	u, err := url.Parse(addr)
	if err != nil || u.Scheme != "http" || u.Host == "" || u.User != nil || u.RequestURI() != "/" {
		return "", bad
	}
	port := cmp.Or(u.Port(), defaultPort)
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", bad
	}
	return net.JoinHostPort(cmp.Or(u.Hostname(), "127.0.0.1"), port), nil
}
