package remedy_test

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/remedy"
	"github.com/pcache/pcache/internal/rules"
)

func settings(t *testing.T, intercept string, specs ...rules.Spec) remedy.Settings {
	t.Helper()
	var groups []rules.Group
	for _, spec := range specs {
		spec.Hosts = []string{"a.example"}
		group, err := spec.Compile()
		if err != nil {
			t.Fatal(err)
		}
		groups = append(groups, group)
	}
	set, err := rules.NewSet(strings.Fields(intercept), groups)
	if err != nil {
		t.Fatal(err)
	}
	return remedy.Settings{Rules: set, Memory: 256 << 20, Disk: 10 << 30}
}

func TestFor(t *testing.T) {
	const rule = "[[rule]]\nhosts = [\"a.example\"]\n"
	digest := strings.Repeat("ab", 32)
	for _, c := range []struct {
		name, reason, method, url string
		gib                       int64
		hide                      bool
		intercept                 string
		rules                     []rules.Spec
		// setting is exact. says is a part of the advice or the warning.
		setting, says string
	}{
		{name: "a preset's tunnel", reason: "tunnel", method: "CONNECT", url: "Files.PythonHosted.org.:443", setting: "--intercept pypi", says: "pcached ca"},
		{name: "another tunnel", reason: "tunnel", method: "CONNECT", url: "a.example:8443", setting: "--intercept a.example"},
		{name: "a tunnel to an address", reason: "tunnel", method: "CONNECT", url: "[2001:db8::1]:443", setting: "--intercept 2001:db8::1"},
		{name: "a tunnel to an intercepted host", reason: "tunnel", method: "CONNECT", url: "a.example:443", intercept: "a.example", says: "client certificate"},
		{name: "a host that a shell would expand", reason: "tunnel", method: "CONNECT", url: "$(id).example:443", says: "name this host"},
		{name: "SSH", reason: "tunnel", method: "CONNECT", url: "github.com:22", says: "SSH"},
		{name: "Xet", reason: "tunnel", method: "CONNECT", url: "transfer.xethub.hf.co:443", says: "HF_HUB_DISABLE_XET=1"},
		{name: "WebSocket", reason: "tunnel", url: "http://a.example/live", says: "No setting"},
		{name: "a clone", reason: "method", method: "POST", url: "https://a.example/b.git/git-upload-pack", says: "git clone"},
		{name: "a POST", reason: "method", method: "POST", url: "https://a.example/export", says: "POST"},
		{name: "a range", reason: "partial", url: "https://a.example/a.iso", says: "strong ETag"},
		{name: "an unknown reason", reason: "other", url: "https://a.example/a.iso", says: "No setting"},

		{name: "too large", reason: "no-room", url: "http://a.example/a.iso", gib: 9, setting: "--disk 19GiB"},
		{name: "too large, of unstated size", reason: "too-large", url: "http://a.example/a.iso", gib: 6, setting: "--disk 13GiB"},
		{name: "a full filesystem", reason: "no-room", url: "http://a.example/a.iso", gib: 8, says: "Free some space"},

		{
			name: "no lifetime", reason: "no-freshness", url: "http://a.example:8080/dist/1.2/a-1.2.tar.gz", says: "the old one is served",
			setting: rule + `path = '^/dist/[^/?]*/[^/?]*\.tar\.gz$'` + "\nlifetime = \"24h\"",
		},
		{
			name: "a hidden path, with a query", reason: "no-freshness", url: "http://a.example/hush/hush.zip?v=1", hide: true, says: "Narrow its path",
			setting: rule + `path = '^/[^/?]*/[^/?]*\.zip\?'` + "\nlifetime = \"24h\"",
		},
		{
			name: "a path that would end the string", reason: "cookie", url: "http://a.example/'\u009b/a.b'",
			setting: rule + "path = '^/[^/?]*/[^/?]*$'\napprove = true\nlifetime = \"24h\"",
		},
		{
			name: "a signed link", reason: "credentials", url: "https://a.example/a?X-Amz-Signature=hush", says: "strong ETag",
			setting: rule + "path = '^/[^/?]*$'\nignore-query = true",
		},
		{
			name: "a private signed link", reason: "private", url: "https://a.example/a?sig=hush", rules: []rules.Spec{{IgnoreQuery: true, Lifetime: "90m"}},
			setting: rule + "path = '^/[^/?]*$'\nignore-query = true\noverride-private = true\nlifetime = \"1h30m0s\"",
		},
		{
			name: "a rule keeps what it has", reason: "private", url: "https://a.example/v2/sha256:" + digest, says: "before any other rule",
			rules:   []rules.Spec{{Path: "(?P<sha256>[0-9a-f]{64})", FollowRedirects: true, Revalidate: true, Vary: []string{"Accept"}}},
			setting: rule + "path = '^/v2/[^/?]*(?P<sha256>[0-9a-f]{64})[^/?]*$'\nfollow-redirects = true\noverride-private = true\napprove = true\nrevalidate = true\nvary = [\"accept\"]",
		},
		{name: "a rule that did not help", reason: "redirect", url: "https://a.example/a", rules: []rules.Spec{{FollowRedirects: true, Lifetime: "1h"}}, says: "HTML page"},
		{name: "a signed link without an ETag", reason: "credentials", url: "https://a.example/a?sig=hush", rules: []rules.Spec{{IgnoreQuery: true}}, says: "strong ETag"},
		{name: "no validator", reason: "no-freshness", url: "https://a.example/a", rules: []rules.Spec{{Revalidate: true}}, says: "must send an ETag"},
		{name: "a preset's signed link", reason: "signed-link", url: "https://us.aws.cdn.hf.co/repos/a/" + digest + "?Signature=hush", intercept: "*.hf.co", setting: "--intercept huggingface"},
		{name: "a preset that is off", reason: "no-freshness", url: "http://deb.debian.org/debian/pool/main/a/a_1.deb", setting: "--intercept apt"},
	} {
		got := remedy.For(remedy.Case{
			Reason: c.reason, Method: cmp.Or(c.method, "GET"), URL: c.url, Signed: journal.IsSigned(c.url), Bytes: c.gib << 30, HidePath: c.hide,
		}, settings(t, c.intercept, c.rules...))
		if got.Setting != c.setting || !strings.Contains(got.Advice+got.Warning, c.says) || (got.Setting == "") != strings.HasPrefix(got.Advice, "No ") {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestEveryReasonOfTheCacheIsExplained(t *testing.T) {
	detailOfAHit := map[string]bool{"same-content": true, "offline": true}
	declared, found := regexp.MustCompile(`[rR]eason\w+ +(?:httpcache\.)?Reason = "([a-z-]+)"`), 0
	files, _ := filepath.Glob("../*cache/*.go")
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range declared.FindAllStringSubmatch(string(source), -1) {
			if found++; remedy.Explain(match[1]) == "" && !detailOfAHit[match[1]] {
				t.Errorf("%s has the reason %q, which reasons.go does not explain", file, match[1])
			}
		}
	}
	if found < 20 {
		t.Errorf("only %d reasons were found", found)
	}
}
