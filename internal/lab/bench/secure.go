package bench

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"

	"github.com/pcache/pcache/internal/authority"
)

// registryHost reaches this machine too. Programs in Go never use a proxy for 127.0.0.1.
const registryHost = "0.0.0.0"

// secureSetup is a throwaway CA, which the origins and all the proxies use.
type secureSetup struct {
	// dir has the CA as ca.pem and ca-key.pem, the certificate and key of 127.0.0.1 as server.pem, and pcached.toml.
	dir    string
	server *tls.Config
}

const pcachedConfig = `intercept = ["127.0.0.1", "` + registryHost + `"]

[[rule]]
hosts = ["127.0.0.1"]
path = '^/o/approved/'
approve = true

[[rule]]
hosts = ["` + registryHost + `"]
preset = "oci"

[[rule]]
hosts = ["` + registryHost + `"]
preset = "npm"
`

func (s *stage) newSecureSetup() (*secureSetup, error) {
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	ca, err := authority.Own(dir)
	if err != nil {
		return nil, err
	}
	leaf, err := ca.Leaf("127.0.0.1")
	if err != nil {
		return nil, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(leaf.PrivateKey)
	server := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Certificate[0]}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	setup := &secureSetup{dir, &tls.Config{NextProtos: []string{"h2", "http/1.1"}, Certificates: []tls.Certificate{*leaf}}}
	return setup, errors.Join(err, os.Chmod(dir, 0o755), os.Chmod(authority.Path(dir), 0o644),
		writeForAll(setup.file("ca.pem"), ca.PEM()), writeForAll(setup.file("server.pem"), server), writeForAll(setup.file("pcached.toml"), []byte(pcachedConfig)))
}

func (s *secureSetup) file(name string) string { return filepath.Join(s.dir, name) }

// flags returns what pcached needs to intercept, or nothing if s is nil.
func (s *secureSetup) flags() []string {
	if s == nil {
		return nil
	}
	ca := authority.Path(s.dir)
	return []string{"--config", s.file("pcached.toml"), "--allow-origins", "127.0.0.0/8," + registryHost + "/32", "--ca-cert", ca, "--ca-key", ca, "--origin-ca", s.file("ca.pem")}
}

// forRegistry returns the same setup, with a certificate for registryHost.
func (s *secureSetup) forRegistry() (*secureSetup, error) {
	ca, err := authority.Load(s.dir)
	if err != nil {
		return nil, err
	}
	leaf, err := ca.Leaf(registryHost)
	if err != nil {
		return nil, err
	}
	return &secureSetup{s.dir, &tls.Config{NextProtos: s.server.NextProtos, Certificates: []tls.Certificate{*leaf}}}, nil
}

// atRegistryHost returns an origin's host and port, under that name.
func atRegistryHost(base string) string {
	_, port, _ := net.SplitHostPort(hostOf(base)) // an origin's URL has both
	return net.JoinHostPort(registryHost, port)
}
