package main

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/pcache/pcache/cmd/pcached/internal/clientenv"
	"github.com/pcache/pcache/internal/authority"
)

const (
	maxWait   = time.Hour
	readyPoll = 100 * time.Millisecond
)

// nodeChoice holds the flags with which env and exec reach and trust the node at --admin.
// They use only the open routes, which answer under any host name and without a token.
type nodeChoice struct {
	CAFingerprint authority.Fingerprint `name:"ca-fingerprint" placeholder:"SHA256" help:"What 'pcached ca --fingerprint' prints on the node's machine. A node on another machine needs it."`
	ProxyAddress  address               `placeholder:"HOST:PORT" help:"Where the tools reach the proxy, if not where the node listens."`
	Wait          time.Duration         `placeholder:"TIME" help:"Wait this long for the node to start and join its cluster."`
}

// prepare asks the node, writes the roots, and prints any notes.
func (c nodeChoice) prepare(s *settings, container bool) (*clientenv.Setup, authority.Chain, error) {
	if err := c.check(s.Admin); err != nil {
		return nil, nil, s.sources.explain(err)
	}
	c.awaitReady(s.Admin)
	proxy, err := c.findProxy(s.Admin)
	if err != nil {
		return nil, nil, err
	}
	ca, err := c.trustedCA(s.Admin)
	if err != nil {
		return nil, nil, err
	}
	cache, err := os.UserCacheDir()
	if err != nil && ca != nil {
		return nil, nil, fmt.Errorf("the roots need a cache folder: %w", err)
	}
	setup, err := clientenv.Prepare(clientenv.Config{
		Proxy: proxy, CA: ca, Getenv: s.sources.getenv, Folder: filepath.Join(cache, "pcache-env"), Container: container,
	})
	if err != nil {
		return nil, nil, err
	}
	for _, text := range setup.Notes {
		note("%s", text)
	}
	return setup, ca, nil
}

// onThisMachine reports whether nobody on the network can answer in the node's place.
func onThisMachine(admin address) bool { return address(admin.toDial()).loopback() }

func (c nodeChoice) check(admin address) error {
	switch {
	case admin == "":
		return errors.New("--admin: must not be empty")
	case c.Wait < 0 || c.Wait > maxWait:
		return errors.New("--wait: must be from 0 to 1h")
	case c.ProxyAddress != "" && (!c.ProxyAddress.dialable() || c.ProxyAddress.wildcard()):
		return errors.New("--proxy-address: needs a host that is no wildcard, and a port other than 0")
	case c.CAFingerprint == "" && !onThisMachine(admin):
		return fmt.Errorf("--admin %s is not on loopback, so it needs --ca-fingerprint; `pcached ca --fingerprint` prints it on the node's machine", admin)
	}
	return nil
}

// awaitReady gives up in silence if no node answers, which the next request reports.
func (c nodeChoice) awaitReady(admin address) {
	answered := false
	for deadline := time.Now().Add(c.Wait); time.Now().Before(deadline); time.Sleep(readyPoll) {
		status, _, err := getOpenRoute(admin, "/readyz")
		if answered = err == nil; answered && status != http.StatusServiceUnavailable {
			return
		}
	}
	if answered {
		note("the node has not joined its cluster after %s, and works alone until it does", c.Wait)
	}
}

var pacProxy = regexp.MustCompile(`"PROXY (\S+); DIRECT"`)

// findProxy reads the PAC file, in which a node that listens on a wildcard names the address that it was asked at.
func (c nodeChoice) findProxy(admin address) (string, error) {
	_, script, err := getOpenRoute(admin, "/proxy.pac")
	if err != nil {
		return "", fmt.Errorf("no node answers at %s; start pcached, or name its admin port with --admin: %w", admin.toDial(), err)
	}
	match := pacProxy.FindSubmatch(script)
	switch {
	case match == nil:
		return "", fmt.Errorf("%s is not a node's admin port; check --admin", admin.toDial())
	case c.ProxyAddress != "":
		return string(c.ProxyAddress), nil
	case address(match[1]).loopback() && !onThisMachine(admin):
		return "", fmt.Errorf("the node at %s serves only its own machine; start it with --listen and --allow-clients for this one, or give --proxy-address", admin)
	}
	return string(match[1]), nil
}

// trustedCA returns nil for a node on this machine that has no CA.
func (c nodeChoice) trustedCA(admin address) (authority.Chain, error) {
	text, err := fetchCertificate(admin)
	if _, none := errors.AsType[noCAError](err); none && c.CAFingerprint == "" {
		note("the node intercepts nothing, so only plain HTTP is cached; start it with --intercept for HTTPS")
		return nil, nil
	}
	var ca authority.Chain
	if err == nil {
		ca, err = authority.ParseChain(text)
	}
	if err != nil {
		return nil, fmt.Errorf("the node at %s gave no certificate: %w", admin.toDial(), err)
	}
	// The error does not show what came, so that nobody pastes an impostor's fingerprint.
	if c.CAFingerprint != "" && c.CAFingerprint != ca.Fingerprint() {
		return nil, fmt.Errorf("the CA of the node at %s does not match --ca-fingerprint; compare with `pcached ca --fingerprint` on its machine", admin.toDial())
	}
	return ca, nil
}
