package main

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/doctor"
)

type caCommand struct{}

func (caCommand) Run(s *settings, out io.Writer) error {
	certificate, err := s.certificate()
	if err != nil {
		return s.sources.explain(err)
	}
	_, err = out.Write(certificate)
	return err
}

// certificate finds the CA of the node that the user means. If several of --admin,
// --dir and --ca-cert are set, the one whose source has the highest precedence decides.
func (s *settings) certificate() ([]byte, error) {
	given := s.sources.given
	byAdmin, byDir := given["admin"].source, given["dir"].source
	supplied := s.CACert != "" || s.CAKey != ""
	if supplied && max(given["ca-cert"].source, given["ca-key"].source) >= byAdmin {
		ca, err := s.suppliedAuthority()
		if err != nil {
			return nil, err
		}
		return ca.PEM(), nil
	}
	if byDir > byAdmin {
		return s.folderCertificate()
	}

	certificate, err := fetchCertificate(s.Admin)
	if err == nil {
		return certificate, nil
	}
	_, statusErr := askAdmin[admin.Status](s, http.MethodGet, "status", "")
	// A config file, or a variable with this machine's address, describes a node that may not have started yet.
	remote := !address(s.Admin.toDial()).loopback()
	onlyByAdmin := byAdmin > byDir && (supplied || byAdmin == fromCommandLine || byAdmin == fromEnvironment && remote)
	switch {
	case statusErr != nil && onlyByAdmin:
		return nil, statusErr
	case statusErr == nil && (onlyByAdmin || !s.folderInUse()):
		return nil, fmt.Errorf("the node at %s gave no certificate: %w", s.Admin.toDial(), err)
	}
	return s.folderCertificate()
}

// fetchCertificate asks a node's admin port.
func fetchCertificate(at address) ([]byte, error) {
	resp, err := adminClient.Get((&url.URL{Scheme: "http", Host: at.toDial(), Path: "/ca.pem"}).String())
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes))
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(body); block != nil && resp.StatusCode == http.StatusOK {
		_, err := x509.ParseCertificate(block.Bytes)
		return body, err
	}
	var failure admin.Failure
	if json.Unmarshal(body, &failure) == nil && failure.Error != "" {
		return nil, errors.New(failure.Error)
	}
	return nil, errors.New("its release has no /ca.pem; on its machine, run `pcached ca` with its --dir or --ca-cert and --ca-key, and no --admin")
}

func (s *settings) folderInUse() bool {
	dir, err := s.folder()
	if err != nil {
		return false
	}
	locked, _ := doctor.IsLocked(dir) // a folder that cannot be read has no certificate to give
	return locked
}

// folderCertificate returns the CA in --dir, and says so if it has to make one.
func (s *settings) folderCertificate() ([]byte, error) {
	dir, err := s.folder()
	if err != nil {
		return nil, err
	}
	ca, err := authority.Load(dir)
	if errors.Is(err, fs.ErrNotExist) {
		if ca, err = authority.Own(dir); err == nil {
			note("made a new CA in %s, which a node uses once it starts with that --dir and --intercept; for a running node's certificate, give its --admin", dir)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	}
	return ca.PEM(), nil
}
