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

// covers reports whether every host of other is surely in h.
func (h Hosts) covers(other Hosts) bool {
	for _, name := range other.names {
		if !h.Match(name) { // a star in name is matched only by a star in h
			return false
		}
	}
	for _, inner := range other.networks {
		contains := func(outer netip.Prefix) bool { return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr()) }
		if !slices.Contains(h.names, "*") && !slices.ContainsFunc(h.networks, contains) {
			return false
		}
	}
	return true
}

// overlaps reports whether some host may be in both sets.
func (h Hosts) overlaps(other Hosts) bool { return h.reaches(other) || other.reaches(h) }

func (h Hosts) reaches(other Hosts) bool {
	return slices.ContainsFunc(other.networks, func(p netip.Prefix) bool {
		return h.Match(p.Addr().String()) || slices.ContainsFunc(h.networks, p.Overlaps)
	}) ||
		slices.ContainsFunc(other.names, func(name string) bool {
			return h.Match(name) || slices.ContainsFunc(h.names, func(own string) bool { return patternsOverlap(own, name) })
		})
}

// patternsOverlap reports whether a and b both have stars and match a common name.
// The stars can match anything in the middle, so only the prefixes and suffixes must agree.
func patternsOverlap(a, b string) bool {
	x, y := strings.Split(a, "*"), strings.Split(b, "*")
	endX, endY := x[len(x)-1], y[len(y)-1]
	return len(x) > 1 && len(y) > 1 && (strings.HasPrefix(x[0], y[0]) || strings.HasPrefix(y[0], x[0])) &&
		(strings.HasSuffix(endX, endY) || strings.HasSuffix(endY, endX))
}
