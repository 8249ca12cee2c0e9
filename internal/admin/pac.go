package admin

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
)

// pacScript makes no DNS lookup, because that would delay every request of a browser.
const pacScript = `function FindProxyForURL(url, host) {
  if (/^((.+\.)?localhost\.?|127\.\d+\.\d+\.\d+|::1|\[::1\])$/i.test(host)) {
    return "DIRECT";
  }
  return "PROXY %s; DIRECT";
}
`

// hostName matches only characters that have no special meaning in a script or a shell.
var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,253}$`)

func (s *server) pac(w http.ResponseWriter, r *http.Request) {
	proxy, ok := s.proxyFor(r)
	if !ok {
		refuse(w, http.StatusBadRequest, "the Host field must be a name or an IP address")
		return
	}
	w.Header().Set("Content-Type", "application/x-ns-proxy-autoconfig")
	_, _ = fmt.Fprintf(w, pacScript, proxy)
}

// proxyFor returns the host:port at which the sender of r reaches the proxy.
// An IPv6 zone is left out, since it has no meaning on another machine.
func (s *server) proxyFor(r *http.Request) (hostPort string, ok bool) {
	ip := s.Proxy.Addr()
	if ip.IsUnspecified() {
		host := (&url.URL{Host: r.Host}).Hostname()
		if hostName.MatchString(host) {
			return net.JoinHostPort(host, strconv.Itoa(int(s.Proxy.Port()))), true
		}
		var err error
		if ip, err = netip.ParseAddr(host); err != nil {
			return "", false
		}
	}
	return netip.AddrPortFrom(ip.Unmap().WithZone(""), s.Proxy.Port()).String(), true
}
