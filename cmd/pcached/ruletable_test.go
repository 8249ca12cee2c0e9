package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
)

func withRules(t *testing.T, text string) (node.Config, error) {
	path := filepath.Join(t.TempDir(), "pcached.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	s, _, err := parse([]string{"--config", path, "--dir", t.TempDir()}, func(string) string { return "" })
	if err != nil {
		return node.Config{}, err
	}
	return s.nodeConfig()
}

func TestRulesInTheConfigFile(t *testing.T) {
	cfg, err := withRules(t, "\ufeffintercept = ['go', 'files.example']\r\n[[rule]]\r\nhosts = 'files.example'\r\npath = '^/a{1,2}/'\r\nlifetime = '2h'\r\n"+
		"follow_redirects = true\r\n\r\n[[rule]]\r\nhosts = ['files.example', 'b.example']\r\npreset = 'oci'\r\n")
	if err != nil {
		t.Fatal(err)
	}
	first, second := cfg.Rules.Match("https://files.example/aa/x"), cfg.Rules.Match("https://files.example/v2/")
	if first.Overrides.Lifetime != 2*time.Hour || !first.Follow || !second.Overrides.Revalidate || !cfg.Rules.Intercepts("files.example") || cfg.Rules.Intercepts("b.example") {
		t.Errorf("%+v, %+v", first, second)
	}
	for text, want := range map[string]string{
		"[[rule]]\nhosts = 'a'\nlifetim = '1h'":     `line 3: unknown key "lifetim"`,
		"[[rule]]\nhosts = 'a'\nmemory = '1g'":      "above the first rule",
		"\n[[rule]]\nhosts = 'a'\nlifetime = 'x'":   "line 2: lifetime:",
		"[[rule]]\nhosts = 'a'\napprove = 'surely'": "line 3",
		"[[rule]]\nhosts.a = 'a'":                   "line 2",
		"[[rule]]\n[[rule.x]]":                      "line 2",
		"[rule]\nhosts = 'a'":                       "[[rule]]",
		"intercept = 'https://a.example'":           "--intercept",
		"ca-cert = 'a.pem'":                         "--ca-key",
		"origin-ca = 'missing.pem'":                 "--origin-ca",
		"upstream-proxy = 'socks5://a:1'":           "--upstream-proxy",
	} {
		if _, err := withRules(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q in it", text, err, want)
		}
	}
}
