package httpcache

import (
	"strings"
	"testing"
)

func TestPrefix(t *testing.T) {
	for _, c := range []struct{ typed, host, matches, misses string }{
		{"", "", "http://a.test/ https://b.test/x", ""},
		{" HTTPS://A.test:443/Dir/ ", "a.test", "https://a.test/Dir/ https://a.test/Dir/x", "https://a.test/dir/ http://a.test/Dir/"},
		{"A.test/x?u=http://b", "a.test", "http://a.test/x?u=http://b https://a.test/x?u=http://bc", "https://a.test/x"},
		{"https://a.test", "", "https://a.test/ https://a.test.example/ https://a.test:8443/", "http://a.test/"},
		{"http://127.0.0.1:80/", "127.0.0.1", "http://127.0.0.1/x", "http://127.0.0.1:8080/"},
		{"127.0.0.1:8080", "127.0.0.1", "http://127.0.0.1:8080/", "http://127.0.0.1/"},
		{"http://[::1", "", "http://[::1]/ http://[::12]/", "http://[::2]/"},
		{"http://[::1]:1/", "::1", "http://[::1]:1/", "http://[::1]/"},
		{"https://a.test:443", "a.test", "https://a.test/x", "http://a.test/x https://a.test.example/"},
		{"a.test:80/x", "a.test", "http://a.test/xy", "https://a.test/xy"},
		{"http://", "", "http://a.test/", "https://a.test/"},
	} {
		prefix, err := ParsePrefix(c.typed)
		if err != nil || prefix.Host() != c.host {
			t.Errorf("%q has the host %q, %v; want %q", c.typed, prefix.Host(), err, c.host)
		}
		for urls, want := range map[string]bool{c.matches: true, c.misses: false} {
			for url := range strings.FieldsSeq(urls) {
				if prefix.Matches(url) != want {
					t.Errorf("%q matches %s: %t", c.typed, url, !want)
				}
			}
		}
	}
	for _, typed := range []string{"ftp://a.test/", "ftp://a", "https://a.test/*", "https://a.test/a b", "a b", "/path", strings.Repeat("a", 3000)} {
		if prefix, err := ParsePrefix(typed); err == nil {
			t.Errorf("%.30q is taken as %.30q", typed, prefix)
		}
	}
}
