package mirror

import (
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestTargets(t *testing.T) {
	const hub = "https://registry-1.docker.io/v2/"
	sum := "sha256:" + strings.Repeat("ab", 32)
	for asked, want := range map[string]string{
		"/v2/":                              "",
		"/v2":                               "",
		"/v2/library/alpine/manifests/3.20": hub + "library/alpine/manifests/3.20",
		"/v2/alpine/manifests/latest":       hub + "library/alpine/manifests/latest",
		"/v2/my.app/manifests/latest":       hub + "library/my.app/manifests/latest",
		"/v2/docker.io/a/b/blobs/" + sum:    hub + "a/b/blobs/" + sum,
		"/v2/a/b/blobs/" + sum + "?ns=Docker.io:443":        hub + "a/b/blobs/" + sum,
		"/v2/a/b/blobs/" + url.QueryEscape(sum) + "?x=1":    hub + "a/b/blobs/" + sum,
		"/v2/ghcr.io/a/manifests/v1":                        "https://ghcr.io/v2/a/manifests/v1",
		"/v2/localhost/a/manifests/v1":                      "https://localhost/v2/a/manifests/v1",
		"/v2/registry:5000/a/manifests/v1":                  "https://registry:5000/v2/a/manifests/v1",
		"/v2/quay.io/a/manifests/v1?ns=ghcr.io":             "https://ghcr.io/v2/quay.io/a/manifests/v1",
		"/v2/a/manifests/v1?ns=%5B::1%5D:5000":              "https://[::1]:5000/v2/a/manifests/v1",
		"/v2/a/blobs/manifests/v1?ns=registry":              "https://registry/v2/a/blobs/manifests/v1",
		"/v2/a/tags/list?n=2&ns=ghcr.io&last=b":             "https://ghcr.io/v2/a/tags/list?last=b&n=2",
		"/v2/ghcr.io/a/referrers/" + sum + "?artifactType=": "https://ghcr.io/v2/a/referrers/" + sum + "?artifactType=",

		"/v2/_catalog":                                   "404",
		"/v2/a/blobs/uploads/":                           "404",
		"/v2/a/blobs/uploads/1":                          "404",
		"/v2/a/blobs/latest":                             "400",
		"/v2/a/blobs/sha256:ab":                          "400",
		"/v2/a/manifests/..":                             "400",
		"/v2/a/manifests/a%3Fb":                          "400",
		"/v2/ghcr.io/../token/manifests/v1":              "400",
		"/v2/ghcr.io/%2e%2e/manifests/v1":                "400",
		"/v2/a//b/manifests/v1":                          "400",
		"/v2/a/B/manifests/v1":                           "400",
		"/v2/a/manifests/v1?ns=":                         "400",
		"/v2/a/manifests/v1?ns=a.io&ns=b.io":             "400",
		"/v2/a/manifests/v1?ns=a.io@b.io":                "400",
		"/v2/a/manifests/v1?ns=a.io/b":                   "400",
		"/v2/a/manifests/v1?ns=a.io%23.gcr.io":           "400",
		"/v2/a/manifests/v1?ns=a.io:65536":               "400",
		"/v2/a/manifests/v1?ns=a.io%0a":                  "400",
		"/v2/a/manifests/v1?ns=%zz":                      "400",
		"/v2/" + strings.Repeat("a/", 200) + "tags/list": "400",
	} {
		u, err := url.ParseRequestURI(asked)
		if err != nil {
			t.Fatal(err)
		}
		target, err := parseTarget(u)
		got := target.URL
		if refusal, ok := errors.AsType[*Error](err); ok {
			got = fmt.Sprint(refusal.Status)
		}
		if got != want {
			t.Errorf("%s: got %q (%v), want %q", asked, got, err, want)
		}
	}
}

func TestChallenges(t *testing.T) {
	for field, want := range map[string]challenges{
		`Bearer realm="https://a/token",service="a",scope="repository:b:pull,push"`: {"bearer": {"realm": "https://a/token", "service": "a", "scope": "repository:b:pull,push"}},
		`Basic realm="Bearer realm=\"x\"", BEARER Realm = https://a/t?b=c`:          {"basic": {"realm": `Bearer realm="x"`}, "bearer": {"realm": "https://a/t?b=c"}},
		`Bearer realm="first", Bearer realm="second"`:                               {"bearer": {"realm": "first"}},
		`realm="none"`: {},
	} {
		if got := parseChallenges([]string{field}); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, want %v", field, got, want)
		}
	}
}

func TestTokenAnswers(t *testing.T) {
	for _, c := range []struct {
		body, token string
		lifetime    time.Duration
	}{
		{`{"token":"a","expires_in":300}`, "a", 5 * time.Minute},
		{`{"access_token":"a"}`, "a", time.Minute},
		{`{"token":"a","expires_in":"120"}`, "a", 2 * time.Minute},
		{`{"token":"a","expires_in":1e30}`, "a", time.Hour},
		{`{"token":"a\r\nb: c"}`, "", 0},
		{`{"token":"` + strings.Repeat("a", maxTokenBytes+1) + `"}`, "", 0},
		{`<html>`, "", 0},
	} {
		if token, lifetime := readToken(strings.NewReader(c.body)); token != c.token || lifetime != c.lifetime {
			t.Errorf("%.50s: got %.20q for %v", c.body, token, lifetime)
		}
	}
}
