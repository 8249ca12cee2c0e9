//go:build clients

package test

import (
	"net/http"
	"strings"
	"testing"
)

func TestClientOpenSSL(t *testing.T) {
	s := startSite(t, 2, "", http.NotFoundHandler())
	for _, n := range s.nodes {
		for address, identity := range map[string][]string{
			siteName + ":443":                 {"-verify_hostname", siteName},
			s.secure.Listener.Addr().String(): {"-verify_ip", "127.0.0.1"},
		} {
			m := newMachine(t)
			// The leaf is the one certificate in what s_client prints.
			leaf := saveFile(t, m.home, "leaf.crt", m.run("openssl", "s_client", "-proxy", strings.TrimPrefix(n.proxy, "http://"), "-connect", address))
			m.run("openssl", "verify", "-x509_strict", "-check_ss_sig", "-auth_level", "2", "-purpose", "sslserver", identity[0], identity[1], "-trusted", n.ca, leaf)
		}
	}
}
