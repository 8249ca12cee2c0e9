package rules

import (
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"
)

// Hosts is a set of names and addresses. The zero value is empty.
type Hosts struct {
	names    []string
	networks []netip.Prefix
}

var namePattern = regexp.MustCompile(`^[a-z0-9*_-]+(\.[a-z0-9*_-]+)*$`)

// ParseHosts reads names, in which * stands for any text, IP addresses and
// CIDRs. A leading dot, as in NO_PROXY, means a domain and all under it.
func ParseHosts(patterns []string) (Hosts, error) {
	var h Hosts
	for _, typed := range patterns {
		pattern := foldHost(strings.Trim(strings.TrimSpace(typed), "[]"))
		domain, dotted := strings.CutPrefix(pattern, ".")
		if addr, err := netip.ParseAddr(pattern); err == nil {
			h.networks = append(h.networks, netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()))
		} else if network, err := netip.ParsePrefix(pattern); err == nil {
			h.networks = append(h.networks, network)
		} else if namePattern.MatchString(domain) {
			if h.names = append(h.names, domain); dotted {
				h.names = append(h.names, "*."+domain)
			}
		} else if pattern != "" {
			return Hosts{}, fmt.Errorf("%q is not a host such as example.org, *.example.org or 10.0.0.0/8; leave out any scheme, port and path", typed)
		}
	}
	return h, nil
}

func foldHost(host string) string { return strings.TrimSuffix(strings.ToLower(host), ".") }

// Empty reports whether nothing can match.
func (h Hosts) Empty() bool { return len(h.names)+len(h.networks) == 0 }

// Match reports whether a host, with no port, is in the set. Names are not resolved.
func (h Hosts) Match(host string) bool {
	if h.Empty() {
		return false
	}
	host = foldHost(host)
	if len(h.networks) > 0 {
		if addr, err := netip.ParseAddr(host); err == nil && slices.ContainsFunc(h.networks, func(p netip.Prefix) bool { return p.Contains(addr.Unmap()) }) {
			return true
		}
	}
	return slices.ContainsFunc(h.names, func(pattern string) bool {
		matches, _ := path.Match(pattern, host) // the pattern has no syntax but stars
		return matches
	})
}
