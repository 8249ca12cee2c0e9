package authority

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/pcache/pcache/internal/atomicfile"
)

const (
	// fileName holds the certificate and its key together, so that they cannot get out of step.
	fileName   = "ca-key.pem"
	caValidity = 10 * 365 * 24 * time.Hour
)

// Own returns the authority in a node's folder, and makes it if there is none.
func Own(dir string) (*Authority, error) {
	a, err := Load(dir)
	if !errors.Is(err, fs.ErrNotExist) {
		return a, err
	}
	text, err := create(Path(dir))
	if err != nil {
		return nil, err
	}
	return FromPEM(text, text)
}

// Load returns the authority in a node's folder, or fs.ErrNotExist. A damaged file
// gives a different error, so that it is not replaced: clients would not trust the new CA.
func Load(dir string) (*Authority, error) {
	path := Path(dir)
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	a, err := FromPEM(text, text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; remove the file to get a new CA, which clients must then trust", path, err)
	}
	return a, nil
}

func create(path string) ([]byte, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	// A starting node and `pcached ca` may both get here.
	lock := flock.New(path + ".lock")
	if err := lock.Lock(); err != nil {
		return nil, err
	}
	defer lock.Close()
	if text, err := os.ReadFile(path); err == nil {
		return text, nil
	}

	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	// Trust stores tell CAs apart by name, so each node's CA gets a unique name.
	template := &x509.Certificate{
		Subject:   pkix.Name{Organization: []string{"PCache"}, CommonName: "PCache node CA " + rand.Text()[:8]},
		NotBefore: time.Now().Add(-backdating), NotAfter: time.Now().Add(caValidity),
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true,
	}
	certificate, err := sign(template, template, &key.PublicKey, key)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	if err := atomicfile.Write(path, text, true); err != nil {
		return nil, err
	}
	return text, errors.Join(giveToFolderOwner(path), giveToFolderOwner(lock.Path()))
}

// Path returns the file in which a node's folder keeps its CA.
func Path(dir string) string { return filepath.Join(dir, fileName) }
