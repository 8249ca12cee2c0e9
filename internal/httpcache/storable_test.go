package httpcache

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestStorable(t *testing.T) {
	const modified = "Last-Modified: " + dateEarlier
	for _, c := range []struct {
		rule, query, request string
		status               int
		response             string
		want                 Reason
	}{
		{"9111 §3", "", "", 200, "CC: max-age=60", ""},
		{"9111 §3", "", "", 500, "CC: max-age=60", ""},
		{"9111 §3", "", "", 200, "", ReasonNoFreshness},
		{"9111 §3", "", "", 200, `Etag: "a"`, ""},
		{"9111 §3.3", "", "", 206, "CC: max-age=60", ReasonPartial},
		{"9111 §3", "", "", 304, "CC: max-age=60", ReasonStatus},
		{"6585 §4", "", "", 429, "CC: max-age=60", ReasonStatus},
		{"9110 §15.1", "", "", 404, modified, ""},
		{"9110 §15.1", "", "", 302, modified, ReasonStatus},
		{"9111 §5.2.2.9", "", "", 302, "CC: public|" + modified, ""},
		{"9111 §5.2.2.5", "", "", 200, "CC: max-age=60|CC: No-Store", ReasonNoStore},
		{"9111 §5.2.2.3", "", "", 200, "CC: max-age=60, no-store, must-understand", ""},
		{"9111 §5.2.2.3", "", "", 599, "CC: max-age=60, no-store, must-understand", ReasonStatus},
		{"9111 §5.2.2.7", "", "", 200, "CC: public, max-age=60, private", ReasonPrivate},
		{"9111 §5.2.2.7", "", "", 200, `CC: max-age=60, private="A, B"`, ReasonPrivate},
		{"9110 §5.6.4", "", "", 200, `CC: max-age=60, x="a, private, no-store"`, ""},
		{"9111 §4.1", "", "", 200, "CC: max-age=60|Vary: Accept, *", ReasonVaryAll},
		{"5861 §3", "", "", 200, "CC: max-age=0, stale-while-revalidate=9", ""},
		{"endless", "", "", 200, "CC: max-age=60|Content-Type: Text/Event-Stream; charset=utf-8", ReasonEventStream},

		{"garbled", "", "", 200, "CC: max-age=60; private", ReasonPrivate},
		{"garbled", "", "", 200, "CC: max-age=60, public\tno-store", ReasonNoStore},
		{"garbled", "", "", 200, `CC: max-age=60, x="y"; private`, ReasonPrivate},
		{"garbled", "", "", 200, `CC: max-age=60, public; private="A"`, ReasonPrivate},
		{"garbled", "", "", 200, `CC: max-age=60, x="y, no-store`, ReasonNoStore},
		{"garbled", "", "", 200, "CC: max-age=60|Vary: Accept; Cookie", ReasonVaryAll},

		{"9111 §3.5", "", "Authorization: x", 200, "CC: max-age=60", ReasonCredentials},
		{"9111 §3.5", "", "Authorization: x", 200, "CC: max-age=60, proxy-revalidate", ReasonCredentials},
		{"9111 §3.5", "", "Authorization: x", 200, "CC: max-age=60, public", ""},
		{"9111 §3.5", "", "Authorization: x", 200, "CC: s-maxage=60", ""},
		{"9111 §3.5", "", "Authorization: x", 200, "CC: max-age=60, must-revalidate", ""},
		{"stricter", "", "Authorization: x", 200, "CC: must-revalidate|" + modified, ReasonCredentials},
		{"stricter", "", "X-Api-Key: x", 200, "CC: max-age=60", ReasonCredentials},
		{"stricter", "", "Private-Token: x", 200, "CC: max-age=60", ReasonCredentials},
		{"stricter", "", "Npm-Session: x", 200, "CC: max-age=60", ""},
		{"stricter", "?a=1&X-Amz-Signature=x", "", 200, modified, ReasonCredentials},
		{"stricter", "?sig=x", "", 200, "CC: max-age=60", ""},
		{"stricter", "?page=token", "", 200, modified, ""},
		{"stricter", "", "Cookie: a=b", 200, modified, ReasonCookie},
		{"stricter", "", "Cookie: a=b", 200, `CC: no-cache|Etag: "a"`, ReasonCookie},
		{"stricter", "", "Cookie: a=b", 200, "CC: max-age=60", ""},
		{"stricter", "", "", 200, "Set-Cookie: a=b|" + modified, ReasonCookie},
	} {
		req := NewRequest("GET", testURL+c.query, fields(c.request))
		if got := Storable(&req, received(c.status, c.response), fields(c.response)["Set-Cookie"] != nil); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestBypassAndInvalidation(t *testing.T) {
	for _, c := range []struct {
		rule, method, request string
		status                int
		bypass                Reason
		partial, invalidates  bool
	}{
		{"9111 §4", "GET", "", 200, "", false, false},
		{"9111 §4", "HEAD", "", 200, "", true, false},
		{"9110 §14.2", "GET", "Range: bytes=0-", 206, "", false, false},
		{"9110 §14.2", "GET", "Range: bytes=1-", 206, "", true, false},
		{"9111 §5.2.1.5", "GET", "CC: no-store", 200, ReasonRequestNoStore, false, false},
		{"9111 §4.3.2", "GET", `If-Match: "a"`, 200, ReasonPrecondition, false, false},
		{"9111 §4.4", "OPTIONS", "", 200, ReasonMethod, false, false},
		{"9111 §4.4", "POST", "", 303, ReasonMethod, false, true},
		{"9111 §4.4", "UNKNOWN", "", 200, ReasonMethod, false, true},
		{"9111 §4.4", "DELETE", "", 403, ReasonMethod, false, false},
	} {
		req := NewRequest(c.method, testURL, fields(c.request))
		if req.Bypass() != c.bypass || req.Partial() != c.partial || req.Invalidates(c.status) != c.invalidates {
			t.Errorf("%+v: got %q, %t, %t", c, req.Bypass(), req.Partial(), req.Invalidates(c.status))
		}
	}
}

func TestRefetchTakesNothingPersonal(t *testing.T) {
	for _, c := range []struct {
		query, request, vary, want string
		ok                         bool
	}{
		{"", "Accept: a|Referer: r", "Vary: Accept", "Accept: a", true},
		{"", "Accept: a", "Vary: Origin", "Accept: a", true},
		{"", "User-Agent: pip on ann-laptop", "", "User-Agent: pcached", true},
		{"", "User-Agent: pip on ann-laptop", "Vary: User-Agent", "", false},
		{"", "Origin: o", "Vary: Origin", "", false},
		{"", "Cookie: a=b", "", "", false},
		{"", "Authorization: x", "", "", false},
		{"?token=x", "", "", "", false},
	} {
		req := NewRequest("GET", testURL+c.query, fields(c.request))
		if got, ok := req.Refetch(received(200, c.vary)); ok != c.ok || ok && !reflect.DeepEqual(got, fields(c.want)) {
			t.Errorf("%+v: got %v, %t", c, got, ok)
		}
	}
}

// RFC 9111 §4.1.
func TestVariants(t *testing.T) {
	for _, c := range []struct {
		vary, a, b string
		same       bool
	}{
		{"", "Foo: 1", "Foo: 2", true},
		{"foo", "Foo: 1", "Foo: 2", false},
		{"Foo", "Foo: 1|Bar: 1", "Foo: 1|Bar: 2", true},
		{"Foo", "Foo: ", "", false},
		{"Foo", "Foo: 1, 2", "Foo: 1|Foo: 2", true},
		{"Foo, Bar", "Foo: 1", "Bar: 1", false},
		{"Accept-Encoding", "Accept-Encoding: gzip, br", "Accept-Encoding: BR,gzip", true},
		{"Accept-Language", "Accept-Language: en, de", "Accept-Language: EN,de", true},
		{"Accept-Language", "Accept-Language: en, de", "Accept-Language: de, en", false},
		{"Cookie", "Cookie: a=1,2", "Cookie: a=1, 2", false},
		{"X-Api-Key", "X-Api-Key: a,b", "X-Api-Key: a,,b", false},
		{"Referer", "Referer: /a", "Referer: /a,", false},
	} {
		vary := received(200, "Vary: "+c.vary).Vary
		if same := VariantOf(testURL, vary, fields(c.a)) == VariantOf(testURL, vary, fields(c.b)); same != c.same {
			t.Errorf("%+v: got %t", c, same)
		}
	}
	if vary := []string{"foo"}; VariantOf(testURL, vary, nil) == VariantOf(testURL+"b", vary, nil) {
		t.Error("the URL does not salt the variant")
	}
}

func TestWhatOthersStoredWronglyIsNotSelected(t *testing.T) {
	gzipped, forAYear := received(200, "Content-Encoding: gzip"), received(200, "").Under(Overrides{Lifetime: 8760 * time.Hour})
	fresh, varying := received(200, "Cache-Control: max-age=60"), received(200, "Vary: Accept")
	guessed := received(200, "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT")
	for _, c := range []struct {
		stored  *Response
		request string
		rule    Overrides
		want    bool
	}{
		{gzipped, "Accept-Encoding: br, GZIP", Overrides{}, true},
		{gzipped, "", Overrides{}, false},
		{gzipped, "Accept-Encoding: gzip;q=0", Overrides{}, false},
		{&forAYear, "", Overrides{}, true},
		{&forAYear, "", Overrides{NoHeuristic: true}, false},
		{guessed, "", Overrides{}, true},
		{guessed, "", Overrides{NoHeuristic: true}, false},
		{fresh, "", Overrides{NoHeuristic: true}, true},
		{fresh, "", Overrides{Revalidate: true}, false},
		{new(fresh.Under(Overrides{Revalidate: true})), "", Overrides{Revalidate: true}, true},
		{fresh, "", Overrides{Vary: []string{"accept"}}, false},
		{varying, "", Overrides{Vary: []string{"accept"}}, true},
	} {
		req := NewRequest("GET", testURL, fields(c.request))
		if req.Rule = c.rule; req.Selects(c.stored, VariantOf(testURL, c.stored.Vary, req.Header)) != c.want {
			t.Errorf("%v for %q under %+v: want %t", c.stored.Header, c.request, c.rule, c.want)
		}
	}
}

func TestPersonalFields(t *testing.T) {
	for want, names := range map[bool]string{
		true:  "Set-Cookie2 Ratelimit-Remaining X-Oauth-Scopes X-Source-Addr X-Nextcloud-User X-Nextauth-Session-Token X-Homepage-User X-Consumer-Id",
		false: "X-Ms-Continuationtoken X-Next-Page-Token X-Goog-Meta-User X-Author Docker-Content-Digest Content-Disposition Link X-Zip-Size",
	} {
		for name := range strings.FieldsSeq(names) {
			if IsPersonal(name) != want {
				t.Errorf("%s: want %t", name, want)
			}
		}
	}
}
