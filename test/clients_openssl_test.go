//go:build clients

package test

import (
	"bufio"
	"crypto/x509"
	"encoding/pem"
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

// Go's server cannot renegotiate. OpenSSL's does for the path /reneg, and asks for a certificate then for /renegcert.
func TestOriginThatRenegotiates(t *testing.T) {
	pair, m := siteCertificate(t), newMachine(t)
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	must(t, err)
	certificate := saveFile(t, m.home, "origin.crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))
	server := m.command("openssl", "s_server", "-accept", "127.0.0.1:0", "-tls1_2", "-www", "-cert", certificate,
		"-key", saveFile(t, m.home, "origin.key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	out, err := server.StdoutPipe()
	must(t, err)
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	var address string
	for lines := bufio.NewScanner(out); address == "" && lines.Scan(); {
		_, address, _ = strings.Cut(lines.Text(), "ACCEPT ")
	}

	dir := t.TempDir()
	d := startDaemon(t, nil, "--intercept=127.0.0.1", "--origin-ca="+certificate, "--dir="+dir)
	n := siteNode{proxy: "http://" + d.Proxy, ca: saveFile(t, m.home, "node.crt", output(t, program(t, "pcached", "ca", "--dir", dir)))}
	// The server waits for more from the client before it answers, so the request has a second part.
	if got := n.curl(t, "--include", "https://"+address+"/reneg"); !strings.Contains(got, "fwd-status=200") || !strings.Contains(got, "2 server accepts that finished") {
		t.Errorf("got %.3000s", got)
	}
}
