package main

import (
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

type caCommand struct {
	Fingerprint bool `help:"Print its fingerprint, which 'env' and 'exec' need on other machines."`
}

func (c caCommand) Run(s *settings, out io.Writer) error {
	certificate, err := s.certificate()
	if err != nil {
		return s.sources.explain(err)
	}
	if !c.Fingerprint {
		_, err = out.Write(certificate)
		return err
	}
	chain, err := authority.ParseChain(certificate)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(out, chain.Fingerprint())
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
	_, statusErr := askAdmin[admin.Status](s, http.MethodGet, "status")
	// A config file, or a variable with this machine's address, describes a node that may not have started yet.
	onlyByAdmin := byAdmin > byDir && (supplied || byAdmin == fromCommandLine || byAdmin == fromEnvironment && !onThisMachine(s.Admin))
	switch {
	case statusErr != nil && onlyByAdmin:
		return nil, statusErr
	case statusErr == nil && (onlyByAdmin || !s.folderInUse()):
		return nil, fmt.Errorf("the node at %s gave no certificate: %w", s.Admin.toDial(), err)
	}
	return s.folderCertificate()
}

// getOpenRoute reads one of the admin port's routes that need no token.
func getOpenRoute(at address, path string) (status int, body []byte, _ error) {
	resp, err := adminClient.Get((&url.URL{Scheme: "http", Host: at.toDial(), Path: path}).String())
	if err != nil {
		return 0, nil, errors.Unwrap(err)
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes))
	return resp.StatusCode, body, err
}

// noCAError is a node's own word that it has no CA.
type noCAError struct{ error }

// fetchCertificate asks a node's admin port.
func fetchCertificate(at address) ([]byte, error) {
	status, body, err := getOpenRoute(at, "/ca.pem")
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(body); block != nil && status == http.StatusOK {
		_, err := authority.ParseChain(body)
		return body, err
	}
	var failure admin.Failure
	if json.Unmarshal(body, &failure) == nil && failure.Error != "" {
		if status == http.StatusNotFound {
			return nil, noCAError{errors.New(failure.Error)}
		}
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
