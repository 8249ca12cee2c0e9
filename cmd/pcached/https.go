package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rules"
)

// network fills in the settings for HTTPS, the mirror and the parent proxy.
func (s *settings) network(cfg *node.Config) (err error) {
	if cfg.Rules, err = rules.NewSet(s.Intercept, s.rules); err != nil {
		return fmt.Errorf("--intercept: %w", err)
	}
	if cfg.Mirror, err = rules.ParseRegistries(s.Mirror); err != nil {
		return fmt.Errorf("--mirror: %w", err)
	}
	cfg.MirrorCredentialsFrom = prefixes(s.MirrorCredentialsFrom)
	if cfg.Authority, err = s.suppliedAuthority(); err != nil {
		return err
	}
	if s.OriginCA != "" {
		if cfg.OriginRoots, err = rootsWith(s.OriginCA); err != nil {
			return fmt.Errorf("--origin-ca: %w", err)
		}
	}
	except, err := rules.ParseHosts(s.UpstreamExcept)
	if err != nil {
		return fmt.Errorf("--upstream-except: %w", err)
	}
	if parent := strings.TrimSpace(s.UpstreamProxy); parent != "" {
		if cfg.Upstream, err = origin.ParseUpstream(parent, except); err != nil {
			return fmt.Errorf("--upstream-proxy: %w", err)
		}
	}
	return nil
}

func rootsWith(path string) (*x509.CertPool, error) {
	text, err := readSmallFile(path)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM; `openssl x509 -inform der` converts a binary one", path)
	}
	return roots, nil
}

// suppliedAuthority returns nil if the node is to use its own.
func (s *settings) suppliedAuthority() (*authority.Authority, error) {
	if s.CACert == "" && s.CAKey == "" {
		return nil, nil
	}
	if s.CACert == "" || s.CAKey == "" {
		return nil, errors.New("--ca-cert and --ca-key go together")
	}
	certificate, err := readSmallFile(s.CACert)
	if err != nil {
		return nil, fmt.Errorf("--ca-cert: %w", err)
	}
	key, err := readSmallFile(s.CAKey)
	if err != nil {
		return nil, fmt.Errorf("--ca-key: %w", err)
	}
	supplied, err := authority.FromPEM(certificate, key)
	if err != nil {
		return nil, fmt.Errorf("--ca-cert and --ca-key: %w", err)
	}
	return supplied, nil
}
