package main

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// size is a number of bytes, as people type it.
type size int64

// A comma may be a decimal point or group thousands, so it is refused.
var sizePattern = regexp.MustCompile(`^[0-9]*\.?[0-9]+ ?[A-Za-z]*$`)

func (s *size) UnmarshalText(text []byte) error {
	typed := strings.TrimSpace(string(text))
	bytes, err := humanize.ParseBytes(typed)
	if err != nil || !sizePattern.MatchString(typed) || bytes > math.MaxInt64/4 {
		return fmt.Errorf("%q is not a size, such as 512MiB, 10GB or 1.5g", text)
	}
	*s = size(bytes)
	return nil
}

// address is host:port, or empty.
type address string

func (a *address) UnmarshalText(text []byte) error {
	typed := strings.TrimSpace(string(text))
	host, port, err := net.SplitHostPort(typed)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if typed != "" && (err != nil || strings.ContainsAny(host, "/ ")) {
		return fmt.Errorf("%q is not of the form host:port, such as 127.0.0.1:3128, [::1]:3128 or :3128", text)
	}
	// A template puts brackets around an address that may be IPv6 or IPv4.
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is4() {
		typed = net.JoinHostPort(host, port)
	}
	*a = address(typed)
	return nil
}

func (a address) dialable() bool {
	host, port, _ := net.SplitHostPort(string(a))
	return host != "" && strings.Trim(port, "0") != ""
}

func (a address) wildcard() bool {
	addr, err := netip.ParseAddrPort(string(a))
	return err == nil && addr.Addr().IsUnspecified()
}

func (a address) loopback() bool {
	host, _, _ := net.SplitHostPort(string(a))
	return isLoopback(host)
}

// isLoopback reports whether a name or an address means this machine, without resolving it.
func isLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host) // a name is not a loopback address
	return addr.IsLoopback() || strings.HasSuffix("."+strings.TrimSuffix(strings.ToLower(host), "."), ".localhost")
}

// toDial returns where to reach a listener of this machine.
func (a address) toDial() string {
	host, port, _ := net.SplitHostPort(string(a))
	if addr, err := netip.ParseAddr(host); host == "" || err == nil && addr.IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

// maxAddresses bounds a list of addresses to listen on.
const maxAddresses = 16

// addresses is one address or more, with commas between them. It is no slice,
// so that a repeated flag replaces the earlier one, as it does for one address.
type addresses string

func (a *addresses) UnmarshalText(text []byte) error {
	var list []string
	for typed := range strings.SplitSeq(string(text), ",") {
		var one address
		if err := one.UnmarshalText([]byte(typed)); err != nil {
			return err
		}
		if one != "" && (!slices.Contains(list, string(one)) || strings.HasSuffix(string(one), ":0")) {
			list = append(list, string(one))
		}
		if len(list) > maxAddresses {
			return fmt.Errorf("takes at most %d addresses", maxAddresses)
		}
	}
	*a = addresses(strings.Join(list, ","))
	return nil
}

// network is a CIDR or a single address. An empty one holds nothing.
type network struct{ prefix netip.Prefix }

func (n *network) UnmarshalText(text []byte) error {
	typed := strings.TrimSpace(string(text))
	prefix, err := netip.ParsePrefix(typed)
	if addr, addrErr := netip.ParseAddr(typed); addrErr == nil {
		prefix, err = addr.Prefix(addr.BitLen())
	}
	if err != nil && typed != "" {
		return fmt.Errorf("%q is not a CIDR or an IP address, such as 192.168.0.0/16", text)
	}
	const mappedBits = 96 // addresses are compared as IPv4
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	n.prefix = prefix.Masked()
	return nil
}

func prefixes(networks []network) []netip.Prefix {
	var list []netip.Prefix
	for _, n := range networks {
		if n.prefix.IsValid() {
			list = append(list, n.prefix)
		}
	}
	return list
}

// port is a TCP port.
type port uint16

func (p *port) UnmarshalText(text []byte) error {
	number, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 16)
	if err != nil || number == 0 {
		return fmt.Errorf("%q is not a port from 1 to 65535", text)
	}
	*p = port(number)
	return nil
}
