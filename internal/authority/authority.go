// Package authority is the CA that issues certificates for the hosts that a node intercepts.
package authority

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	leafValidity = 14 * 24 * time.Hour
	// backdating allows for a client whose clock is behind.
	backdating = 24 * time.Hour
	maxLeaves  = 1024
)

// Authority is safe for concurrent use.
type Authority struct {
	issuer tls.Certificate
	// All leaf certificates share one key, which is kept only in memory.
	leafKey *ecdsa.PrivateKey
	leaves  *lru.Cache[string, *tls.Certificate]
}

// FromPEM returns the authority with this certificate and key. The certificate's issuers, if any, follow it in certificates.
func FromPEM(certificates, key []byte) (*Authority, error) {
	issuer, err := tls.X509KeyPair(certificates, key)
	if err != nil {
		return nil, err
	}
	switch ca := issuer.Leaf; {
	case !ca.IsCA || ca.KeyUsage&x509.KeyUsageCertSign == 0:
		return nil, errors.New("the certificate may not sign others; it needs basicConstraints CA:TRUE and keyUsage keyCertSign")
	case len(ca.SubjectKeyId) == 0:
		return nil, errors.New("the certificate has no subjectKeyIdentifier, which strict verifiers demand")
	case time.Now().After(ca.NotAfter):
		return nil, fmt.Errorf("the certificate expired on %s", ca.NotAfter.Format(time.DateOnly))
	}
	a := &Authority{issuer: issuer}
	a.leaves, _ = lru.New[string, *tls.Certificate](maxLeaves) // fails only on a size below one
	a.leafKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return a, err
}

// PEM returns the certificate that clients must trust, followed by its issuers.
func (a *Authority) PEM() (text []byte) {
	for _, der := range a.issuer.Certificate {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return text
}

// Leaf returns a server's certificate for a name or an IP address.
func (a *Authority) Leaf(host string) (*tls.Certificate, error) {
	now := time.Now()
	if leaf, ok := a.leaves.Get(host); ok && now.Sub(leaf.Leaf.NotBefore).Abs() < leafValidity/2 {
		return leaf, nil
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{Organization: []string{"PCache"}},
		NotBefore: now.Add(-backdating), NotAfter: now.Add(leafValidity),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	if end := a.issuer.Leaf.NotAfter; template.NotAfter.After(end) {
		template.NotAfter = end
	}
	const maxCommonName = 64
	if len(host) <= maxCommonName {
		template.Subject.CommonName = host
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		template.IPAddresses = append(template.IPAddresses, addr.Unmap().AsSlice())
	} else {
		template.DNSNames = []string{host}
	}
	der, err := sign(template, a.issuer.Leaf, &a.leafKey.PublicKey, a.issuer.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf := &tls.Certificate{Certificate: append([][]byte{der}, a.issuer.Certificate...), PrivateKey: a.leafKey}
	if leaf.Leaf, err = x509.ParseCertificate(der); err == nil {
		a.leaves.Add(host, leaf)
	}
	return leaf, err
}

// sign gives a certificate a key identifier (RFC 7093 §2) and a random serial number.
func sign(template, issuer *x509.Certificate, public *ecdsa.PublicKey, private crypto.PrivateKey) ([]byte, error) {
	point, err := public.Bytes()
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(point)
	template.SubjectKeyId = sum[:20]
	return x509.CreateCertificate(rand.Reader, template, issuer, public, private)
}
