package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/doctor"
)

type doctorCommand struct {
	URL     string        `placeholder:"URL" help:"Also fetch this URL, to test the way out and the clock."`
	Timeout time.Duration `default:"10s" help:"How long to wait for each answer."`
}

func (c doctorCommand) Run(s *settings, out io.Writer) error {
	cfg := doctor.Config{Timeout: c.Timeout, ParentIsLocal: onLoopback(s.UpstreamProxy)}
	if c.Timeout <= 0 || c.Timeout > time.Hour {
		return errors.New("--timeout: must be above 0, and at most 1h")
	}
	if c.URL != "" {
		var err error
		if cfg.URL, err = url.Parse(c.URL); err != nil || cfg.URL.Hostname() == "" || cfg.URL.Scheme != "http" && cfg.URL.Scheme != "https" {
			// The error does not quote the URL, which may hold a password.
			return errors.New("--url: must be a whole URL that starts with http:// or https://")
		}
	}
	if s.secretText == "" && s.SecretFile != "" {
		cfg.SecretFile = kong.ExpandPath(s.SecretFile)
	}

	report := doctorReport{out: out}
	var err error
	if cfg.Node, err = s.nodeConfig(); err != nil {
		report.addSettings(s, err)
		return errors.New("the other checks need sound settings")
	}
	warnings := s.warnings(&cfg.Node, os.Environ())
	if len(warnings) == 0 {
		report.add(doctor.Finding{Check: "settings", Text: "valid"})
	}
	for _, w := range warnings {
		report.add(w)
	}
	// Catch signals, so that a temporary node's folder is removed.
	signalled, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(signalled, stop) // a second signal ends the process at once
	doctor.Run(signalled, cfg, report.add)
	if signalled.Err() != nil {
		return errors.New("interrupted")
	}
	return report.conclude()
}

// onLoopback reports whether a proxy's URL, with or without its scheme, names this machine.
func onLoopback(proxy string) bool {
	if proxy = strings.TrimSpace(proxy); !strings.Contains(proxy, "://") {
		proxy = "http://" + proxy
	}
	u, err := url.Parse(proxy)
	if err != nil {
		return false
	}
	return isLoopback(u.Hostname())
}

// doctorReport prints findings as they come.
type doctorReport struct {
	out    io.Writer
	failed int
	err    error
}

func (r *doctorReport) printf(format string, args ...any) {
	_, err := fmt.Fprintf(r.out, format, args...)
	r.err = cmp.Or(r.err, err)
}

func (r *doctorReport) add(f doctor.Finding) {
	const row = "%-4v  %-10s  %s\n"
	r.printf(row, f.Verdict, f.Check, f.Text)
	if f.Mend != "" {
		r.printf(row, "", "", "to mend: "+f.Mend)
	}
	if f.Verdict == doctor.Failed {
		r.failed++
	}
}

// addSettings reports why a node would not start.
func (r *doctorReport) addSettings(s *settings, err error) {
	check, mend := "settings", "change it in the flags, the PCACHE_ variables or the --config file; `pcached --help` describes each setting"
	if _, secretErr := s.secrets(); secretErr != nil && strings.HasPrefix(err.Error(), secretErr.Error()) {
		check, mend = "secret", "give this user a readable copy of the cluster's secret, or make a new cluster's with `pcached secret`"
	}
	text := err.Error()
	// The user may have typed the secret itself in place of its file's name.
	if _, parseErr := dht.ParseSecret(s.SecretFile); parseErr == nil && check == "secret" {
		text, mend = "--secret-file holds a secret, not the name of a file", "save the secret in a file and name that, or put it in PCACHE_SECRET"
	}
	for line := range strings.SplitSeq(text, "\n") {
		r.add(doctor.Finding{Check: check, Verdict: doctor.Failed, Text: line, Mend: mend})
	}
}

func (r *doctorReport) conclude() error {
	if r.failed > 0 {
		return fmt.Errorf("%d of the checks failed", r.failed)
	}
	r.printf("\nNo check failed.\n")
	return r.err
}
