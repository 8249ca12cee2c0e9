package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/rules"
)

// Settings are what can change while a Proxy serves.
type Settings struct {
	// Rules names the hosts to intercept, for which Authority signs.
	Rules     rules.Set
	Authority *authority.Authority
	// Clients may use the proxy, beside this machine's own.
	Clients []netip.Prefix
	// TunnelPorts are those that other machines' clients may CONNECT to.
	TunnelPorts []uint16
	// MaxConnections bounds the clients' connections.
	MaxConnections int
	// HeaderTimeout bounds the time to send a request's head. IdleTimeout bounds
	// that between requests, and a client's stall in the middle of a body.
	HeaderTimeout, IdleTimeout time.Duration
}

func (p *Proxy) settings() *Settings { return p.current.Load() }

// Reload replaces the settings, and cuts off the clients that they no longer admit.
func (p *Proxy) Reload(s Settings) {
	p.current.Store(&s)
	for conn := range p.remoteConns.Range {
		if c := conn.(*clientConn); !p.Admits(c.client) {
			c.cut()
		}
	}
}

// Admits reports whether a client may use the proxy at all.
func (p *Proxy) Admits(client netip.Addr) bool {
	return client.IsLoopback() || slices.ContainsFunc(p.settings().Clients, func(allowed netip.Prefix) bool { return allowed.Contains(client) })
}
