package authority

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func own(t *testing.T, dir string) *Authority {
	t.Helper()
	a, err := Own(dir)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestOneCAForEachFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	var starts sync.WaitGroup
	var made [4]*Authority
	for i := range made {
		starts.Go(func() { made[i], _ = Own(dir) })
	}
	starts.Wait()
	for _, a := range made {
		if a == nil || !bytes.Equal(a.PEM(), own(t, dir).PEM()) || bytes.Contains(a.PEM(), []byte("PRIVATE")) {
			t.Fatal("want the same certificate, and no key, from every start")
		}
	}
	path := filepath.Join(dir, fileName)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 || bytes.Equal(made[0].PEM(), own(t, t.TempDir()).PEM()) {
		t.Errorf("want a private file with a CA of its own: %v, %v", info, err)
	}
	if err := os.Truncate(path, 700); err != nil {
		t.Fatal(err)
	}
	if _, err := Own(dir); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("a damaged file gives %v", err)
	}
}

func TestLeaves(t *testing.T) {
	a, roots := own(t, t.TempDir()), x509.NewCertPool()
	roots.AppendCertsFromPEM(a.PEM())
	for _, host := range []string{"example.org", "127.0.0.1", "::1", strings.Repeat("long.", 20) + "example"} {
		certificate, err := a.Leaf(host)
		if err != nil {
			t.Fatal(err)
		}
		leaf := certificate.Leaf
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: host}); err != nil || len(leaf.SubjectKeyId) == 0 || len(leaf.AuthorityKeyId) == 0 {
			t.Errorf("%s: %v", host, err)
		}
		key, _ := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
		if _, err := FromPEM(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})); err == nil {
			t.Error("a leaf is accepted as a CA")
		}
	}
}
