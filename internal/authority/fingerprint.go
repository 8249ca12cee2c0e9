package authority

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Chain is a CA's certificate followed by its issuers, in DER.
type Chain [][]byte

// ParseChain reads what Authority.PEM returns.
func ParseChain(text []byte) (chain Chain, _ error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			return nil, err
		}
		chain = append(chain, block.Bytes)
	}
	if chain == nil {
		return nil, errors.New("there is no certificate in PEM")
	}
	return chain, nil
}

// Fingerprint covers every certificate, because a client trusts them all.
// For a CA with no issuers it is the certificate's usual SHA-256 fingerprint.
func (c Chain) Fingerprint() Fingerprint {
	sum := sha256.Sum256(slices.Concat(c...))
	return Fingerprint("sha256:" + hex.EncodeToString(sum[:]))
}

// Fingerprint is "sha256:" and 64 hex digits in lower case.
type Fingerprint string

var typedFingerprint = regexp.MustCompile(`^(?:sha256:|sha256 fingerprint=)?((?:[0-9a-f]{2}:?){32})$`)

// UnmarshalText also accepts the forms that OpenSSL and browsers show.
func (f *Fingerprint) UnmarshalText(text []byte) error {
	match := typedFingerprint.FindStringSubmatch(strings.ToLower(strings.TrimSpace(string(text))))
	if match == nil {
		return fmt.Errorf("%q is not a SHA-256 fingerprint, as `pcached ca --fingerprint` prints it", text)
	}
	*f = Fingerprint("sha256:" + strings.ReplaceAll(match[1], ":", ""))
	return nil
}
