package proxy

import (
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
)

// machineName is empty on an error, and then the machine's own name is not accepted.
var machineName = sync.OnceValue(func() string {
	name, _ := os.Hostname()
	return name
})

// SafeFromRebinding reports whether a Host is safe from DNS rebinding, in which
// a web site points its own name at this node so that its pages can call it.
func SafeFromRebinding(hostPort string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return !strings.Contains(host, ".") || strings.HasSuffix(host, ".localhost") || strings.EqualFold(host, machineName())
}
