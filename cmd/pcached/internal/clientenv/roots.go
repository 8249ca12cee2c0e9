package clientenv

import (
	"bytes"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/crypto/x509roots/fallback/bundle"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Limits on what a variable may name. A system's roots are about 150 files, or one of 220 KiB.
const (
	maxFileBytes   = 8 << 20
	maxFolderFiles = 4096
)

// rootSet holds certificates by their DER.
type rootSet map[string]struct{}

// gatherRoots returns the system's roots, the node's, and all that the environment names.
func (s *Setup) gatherRoots(cfg Config, wgetRoots []string) rootSet {
	roots := systemRoots()
	for _, der := range cfg.CA {
		roots.add(der)
	}
	read := map[string]bool{"": true}
	keep := func(source string, paths ...string) {
		for _, path := range paths {
			if read[path] {
				continue
			}
			read[path] = true
			if err := roots.addPath(path); err != nil {
				s.notef("cannot keep the roots in %s: %v", source, err)
			}
		}
	}
	for _, name := range rootVariables {
		keep(name, cfg.Getenv(name))
	}
	for _, name := range rootFolderVariables {
		keep(name, filepath.SplitList(cfg.Getenv(name))...)
	}
	keep("wget's settings", wgetRoots...)
	if err := roots.addJava(cfg.Getenv); err != nil {
		s.notef("cannot keep the roots in Java's trust store: %v", err)
	}
	return roots
}

// add checks only a certificate's outline. Go's parser refuses some old
// company roots that other tools accept, such as those with a negative serial number.
func (r rootSet) add(der []byte) bool {
	var outline struct {
		Signed    asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}
	if rest, err := asn1.Unmarshal(der, &outline); err != nil || len(rest) > 0 {
		return false
	}
	r[string(der)] = struct{}{}
	return true
}

// addMozilla adds the roots that are built into this program, except those whose limits PEM cannot express.
func (r rootSet) addMozilla() {
	for root := range bundle.Roots() {
		if root.Constraint == nil {
			r.add(root.Certificate)
		}
	}
}

// addPath adds the certificates in a file, or in the files of a folder.
func (r rootSet) addPath(path string) error {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return r.addFile(path)
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(maxFolderFiles + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if len(names) > maxFolderFiles {
		return fmt.Errorf("%s has more than %d files", path, maxFolderFiles)
	}
	for _, name := range names {
		_ = r.addFile(filepath.Join(path, name)) // such folders also hold other files
	}
	return nil
}

// addFile takes only certificates, so a key in the same file is never copied.
func (r rootSet) addFile(path string) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	found := 0
	// Files that were joined with cat may have a byte order mark, or no line break, between them.
	const begin = "-----BEGIN CERTIFICATE-----"
	parts := bytes.Split(text, []byte(begin))[1:]
	for _, part := range parts {
		part = bytes.ReplaceAll(part, []byte("\ufeff"), nil)
		if block, _ := pem.Decode(append([]byte(begin), part...)); block != nil && block.Type == "CERTIFICATE" && r.add(block.Bytes) {
			found++
		}
	}
	switch {
	case len(parts) == 0:
		return fmt.Errorf("%s holds no certificate in PEM", path)
	case found < len(parts):
		return fmt.Errorf("%s is damaged, and only %d of its %d certificates are kept", path, found, len(parts))
	}
	return nil
}

// sorted gives the same set the same order, and so the same file.
func (r rootSet) sorted() []string { return slices.Sorted(maps.Keys(r)) }

func (r rootSet) pem() (text []byte) {
	for _, der := range r.sorted() {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte(der)})...)
	}
	return text
}

// readFile refuses pipes and devices, which may never end.
func readFile(path string) ([]byte, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case info.Size() > maxFileBytes:
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxFileBytes>>20)
	}
	return os.ReadFile(path)
}

// readText also reads the UTF-16 that PowerShell's redirection writes.
func readText(path string) ([]byte, error) {
	content, err := readFile(path)
	if err != nil {
		return nil, err
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), content)
	return text, err
}
