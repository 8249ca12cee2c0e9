package dht

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// hidden stands for a secret wherever one is printed by accident.
const hidden = "[secret]"

// Secret admits its holder to a cluster. Only Hex reveals it.
type Secret [32]byte

// NewSecret returns a random secret.
func NewSecret() Secret {
	var s Secret
	_, _ = rand.Read(s[:]) // documented never to fail
	return s
}

// ParseSecret reads 64 hex digits, as any editor or shell may have saved
// them. Its errors never quote the text.
func ParseSecret(text string) (Secret, error) {
	var s Secret
	digits := strings.TrimSpace(decodeText(text))
	if got, want := utf8.RuneCountInString(digits), hex.EncodedLen(len(s)); got != want {
		return Secret{}, fmt.Errorf("a secret is %d hex digits, but this has %d characters", want, got)
	}
	raw, err := hex.DecodeString(digits)
	if err != nil {
		return Secret{}, errors.New("a secret holds only the hex digits 0-9 and a-f")
	}
	return Secret(raw), nil
}

// MaxSecrets bounds the secrets that a node accepts at once.
const MaxSecrets = 8

// ParseSecrets reads one secret from each line that is neither empty nor a comment.
func ParseSecrets(text string) (secrets []Secret, _ error) {
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(decodeText(text)), "\n")
	for i, line := range lines {
		if line, _, _ = strings.Cut(line, "#"); strings.TrimSpace(line) == "" {
			continue
		}
		secret, err := ParseSecret(line)
		if err != nil && i > 0 {
			err = fmt.Errorf("line %d: %w", i+1, err)
		}
		if err != nil {
			return nil, err
		}
		secrets = append(secrets, secret)
	}
	if len(secrets) == 0 || len(secrets) > MaxSecrets {
		return nil, fmt.Errorf("it must have from 1 to %d secrets of 64 hex digits, one a line, but has %d", MaxSecrets, len(secrets))
	}
	return secrets, nil
}

// decodeText undoes a byte order mark, and the UTF-16 that PowerShell's
// redirection writes.
func decodeText(text string) string {
	var order binary.ByteOrder
	switch {
	case strings.HasPrefix(text, "\xff\xfe"):
		order = binary.LittleEndian
	case strings.HasPrefix(text, "\xfe\xff"):
		order = binary.BigEndian
	default:
		return strings.TrimPrefix(text, "\ufeff")
	}
	var units []uint16
	for rest := []byte(text[2:]); len(rest) >= 2; rest = rest[2:] {
		units = append(units, order.Uint16(rest))
	}
	return string(utf16.Decode(units))
}

// Hex returns the form that ParseSecret reads.
func (s Secret) Hex() string { return hex.EncodeToString(s[:]) }

// Format hides the secret from every verb of package fmt.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// LogValue hides the secret from package slog.
func (Secret) LogValue() slog.Value { return slog.StringValue(hidden) }

// MarshalText hides the secret inside a struct that is logged as JSON.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }
