package clientenv

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func prepare(t *testing.T, env map[string]string) *Setup {
	t.Helper()
	s, err := Prepare(Config{Proxy: "[::1]:3128", Getenv: func(name string) string { return env[name] }})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestPowerShellGetsOnlyASCIIBetweenItsQuotes(t *testing.T) {
	text, err := prepare(t, map[string]string{"JAVA_TOOL_OPTIONS": "'$a`\n’😀'"}).Text(PowerShell)
	const want = "$env:JAVA_TOOL_OPTIONS = '' + [char]39 + '$a`' + [char]10 + '' + [char]8217 + '' + [char]55357 + '' + [char]56832 + '' + [char]39 + ' -Dhttp.proxyHost=::1 "
	if err != nil || !strings.Contains(text, want) {
		t.Errorf("got %v\n%s", err, text)
	}
}

func TestNoProxyForJava(t *testing.T) {
	for noProxy, want := range map[string]string{
		"a.example,*":            "*",
		"*.a.example .a.example": "a.example|*.a.example",
		"10.1.2.3:80,::1,[::2]":  "10.1.2.3|[::1]|[::2]",
		"10.9.0.0/8,fc00::/7":    "10.*",
		"192.168.3.0/23":         "192.168.2.*|192.168.3.*",
		"10.0.0.2/31,1.2.3.4/32": "10.0.0.2|10.0.0.3|1.2.3.4",
	} {
		if got := prepare(t, map[string]string{"NO_PROXY": noProxy}).javaDirect; got != want {
			t.Errorf("%s: got %s, want %s", noProxy, got, want)
		}
	}
}

func TestAnEarlierProxyIsReplacedAndNotShown(t *testing.T) {
	s := prepare(t, map[string]string{"PIP_PROXY": "http://me:sesame@gateway:8080"})
	if !slices.Contains(s.Variables, Variable{"PIP_PROXY", "http://[::1]:3128"}) {
		t.Errorf("got %v", s.Variables)
	}
	if notes := strings.Join(s.Notes, "\n"); !strings.Contains(notes, "PIP_PROXY") || strings.Contains(notes, "sesame") {
		t.Errorf("the notes are %q", notes)
	}
}

func TestAContainerMountsNoPassword(t *testing.T) {
	dir := t.TempDir()
	env := map[string]string{wgetVariable: filepath.Join(dir, "wgetrc")}
	if err := os.WriteFile(env[wgetVariable], []byte("proxy_password = sesame\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, container := range []bool{false, true} {
		s, err := Prepare(Config{
			Proxy: "[::1]:3128", CA: [][]byte{nil}, Getenv: func(name string) string { return env[name] }, Folder: filepath.Join(dir, "env"), Container: container,
		})
		if err != nil {
			t.Fatal(err)
		}
		files, _ := os.ReadDir(s.Mount)
		for _, file := range files {
			if text, err := os.ReadFile(filepath.Join(s.Mount, file.Name())); err != nil || strings.Contains(string(text), "sesame") {
				t.Errorf("%s has the password: %v", file.Name(), err)
			}
		}
	}
}
