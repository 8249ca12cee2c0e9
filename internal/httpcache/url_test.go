package httpcache

import (
	"strings"
	"testing"
)

// RFC 9110 §4.2.3. The invalid ones map to nothing.
var canonicalURLs = map[string]string{
	"HTTP://Example.ORG:80":   "http://example.org/",
	"https://a:443?Q":         "https://a/?Q",
	"https://a:80/":           "https://a:80/",
	"http://a:8080/":          "http://a:8080/",
	"http://a:/":              "http://a/",
	"http://user:p@ss@a/@b":   "http://a/@b",
	"http://[::A]:80/":        "http://[::a]/",
	"http://[::80]/":          "http://[::80]/",
	"http://a/%2f/../B//?%zz": "http://a/%2f/../B//?%zz",
	"http://İnfo.example/":    "http://İnfo.example/",
	"http://a:8080:80/":       "",
	"http://a:80:/":           "",
	"http://a:b/":             "",
	"http://:80/":             "",
	"http://a/b\r\nC: d":      "",
	"http://a/b c":            "",
	"ftp://a/":                "",
	"/a":                      "",
}

func TestCanonicalURL(t *testing.T) {
	for raw, want := range canonicalURLs {
		if got, err := CanonicalURL(raw); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v; want %q", raw, got, err, want)
		}
	}
}

// RFC 9111 §4.4.
func TestSameOrigin(t *testing.T) {
	for reference, want := range map[string]string{
		"c?d#e": "http://a/b/c?d", "/%2F": "http://a/%2F", "HTTP://A:80": "http://a/",
		"//a.evil/": "", "https://a/": "", "http://a:81/": "", "http://a@evil/": "", "%": "",
	} {
		if got, ok := SameOrigin("http://a/b/", reference); got != want || ok != (want != "") {
			t.Errorf("%q: got %q, %t", reference, got, ok)
		}
	}
}

func FuzzURL(f *testing.F) {
	for raw := range canonicalURLs {
		f.Add(raw, "../x")
	}
	f.Fuzz(func(t *testing.T, raw, reference string) {
		canonical, err := canonicalise(raw)
		if IsPlainURL(raw) && canonical != raw {
			t.Fatalf("%q passed for plain, but is %q, %v", raw, canonical, err)
		}
		if err != nil {
			return
		}
		if again, err := CanonicalURL(canonical); again != canonical {
			t.Fatalf("%q became %q, %v", canonical, again, err)
		}
		scheme, authority, target := SplitURL(canonical)
		if _, _, sent := SplitURL(raw); sent != target {
			t.Fatalf("the target %q became %q", sent, target)
		}
		if other, ok := SameOrigin(canonical, reference); ok && !strings.HasPrefix(other, scheme+"://"+authority+"/") {
			t.Fatalf("%q passed for the origin of %q", other, canonical)
		}
	})
}
