package httpcache

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestTTL(t *testing.T) {
	for _, c := range []struct {
		rule, response string
		seconds        time.Duration
	}{
		{"9111 §4.2.1", "CC: max-age=5, s-maxage=9|Expires: " + dateInAMinute, 9},
		{"9111 §4.2.1", "CC: MAX-AGE=005|Expires: " + dateInAMinute, 5},
		{"9111 §4.2.1", "CC: max-age=9|CC: max-age=5", 5},
		{"9111 §4.2.1", "CC: max-age=-5|Expires: " + dateInAMinute, 0},
		{"9111 §5.2", `CC: max-age="5"`, 5},
		{"9111 §1.2.2", "CC: max-age=99999999999999999999999", 1 << 31},
		{"9111 §5.2.2.4", "CC: max-age=5, no-cache", 0},
		{"9111 §5.3", "Expires: " + dateInAMinute, 60},
		{"9111 §5.3", "Expires: 0|Last-Modified: " + dateEarlier, 0},
		{"9111 §4.2.2", "Last-Modified: " + dateEarlier, 100},
		{"9111 §4.2.2", "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT", 86400},
		{"9111 §4.2.2", "Last-Modified: " + dateInAMinute, 0},
		{"9111 §5.4", "Pragma: no-cache|Last-Modified: " + dateEarlier, 0},
		{"9111 §4.2.3", "CC: max-age=60|Date: " + dateEarlier, -940},
		{"9111 §4.2.3", "CC: max-age=60|Date: " + dateInAMinute, 60},
		{"9111 §5.1", "CC: max-age=60|Age: 20, 0", 40},
		{"9111 §5.1", "CC: max-age=60|Age: -20", 60},
	} {
		if got := received(200, c.response).TTL(epoch); got != c.seconds*time.Second {
			t.Errorf("%s: %s: got %v, want %d s", c.rule, c.response, got, c.seconds)
		}
	}
}

func TestReceiveKeepsOnlyWhatIsForEveryone(t *testing.T) {
	const sent = "Age: 10|Set-Cookie: a=b|Authentication-Info: x|Content-Length: 3|Date: soon|Foo: 1"
	header := fields(sent)
	r := Receive(200, header, after(-2), epoch)
	if !reflect.DeepEqual(r.Header, fields("Foo: 1|Date: "+dateNow)) || !reflect.DeepEqual(header, fields(sent)) {
		t.Errorf("kept %v, and left %v", r.Header, header)
	}
	if got := string(r.AppendAge(nil, after(5))); got != "17" { // RFC 9111 §4.2.3
		t.Errorf("Age is %s, want 10 s before, 2 on the way and 5 here", got)
	}
}

func TestUse(t *testing.T) {
	const swr, sie = "CC: max-age=60, stale-while-revalidate=30", "CC: max-age=60, stale-if-error=30"
	for _, c := range []struct {
		rule, response, request string
		age                     int
		want                    string // at Once, while Revalidating, despite an Error, while Disconnected
	}{
		{"9111 §4.2", "CC: max-age=60", "", 59, "ORED"},
		{"9111 §4.2.4", "CC: max-age=60", "", 60, "D"},
		{"9111 §4.2.4", "CC: max-age=60", "", 3660, ""},
		{"9111 §5.2.1.1", "CC: max-age=60", "CC: max-age=10", 11, ""},
		{"9111 §5.2.1.1", "CC: max-age=60", "CC: max-age=0", 0, ""},
		{"9111 §5.2.1.2", "CC: max-age=60", "CC: max-stale=10", 69, "OD"},
		{"9111 §5.2.1.2", "CC: max-age=60", "CC: max-stale=10", 71, "D"},
		{"9111 §5.2.1.2", "CC: max-age=60", "CC: max-stale", 9999, "O"},
		{"9111 §5.2.1.3", "CC: max-age=60", "CC: min-fresh=20", 41, ""},
		{"9111 §5.2.1.4", swr, "CC: no-cache", 0, ""},
		{"9111 §5.4", "CC: max-age=60", "Pragma: no-cache", 0, ""},
		{"9111 §5.4", "CC: max-age=60", "Pragma: no-cache|CC: x", 0, "ORED"},
		{"9111 §5.2.2.2", swr + ", must-revalidate", "CC: max-stale, stale-if-error=99", 61, ""},
		{"9111 §5.2.2.8", sie + ", proxy-revalidate", "CC: max-stale", 61, ""},
		{"9111 §5.2.2.10", "CC: s-maxage=60", "CC: max-stale", 61, ""},
		{"9111 §5.2.2.4", "CC: no-cache", "CC: max-stale", 0, ""},
		{"9111 §3.5", sie, "Authorization: x|CC: stale-if-error=99", 0, ""},
		{"9111 §3.5", "CC: max-age=60, public", "Authorization: x", 0, "ORED"},
		{"stricter", "Last-Modified: " + dateEarlier, "Cookie: a=b", 0, ""},
		{"5861 §3", swr, "", 89, "RD"},
		{"5861 §3", swr, "", 91, "D"},
		{"5861 §4", sie, "", 89, "ED"},
		{"5861 §4", sie, "", 91, ""},
		{"5861 §4", "CC: max-age=60", "CC: stale-if-error=30", 89, "ED"},
	} {
		resp, req, now := received(200, c.response), get(c.request), after(c.age)
		var got strings.Builder
		for i, allowed := range []bool{
			resp.Satisfies(req.Constraints, now), resp.WhileRevalidating(req.Constraints, now),
			resp.DespiteError(req, 503, now), resp.WhileDisconnected(req, now),
		} {
			if allowed {
				got.WriteByte("ORED"[i])
			}
		}
		if got.String() != c.want || resp.DespiteError(req, 404, now) {
			t.Errorf("%+v: got %q, and %t for a 404", c, got.String(), resp.DespiteError(req, 404, now))
		}
	}
}

// RFC 9111 §4.3.2 and RFC 9110 §13.2.
func TestNotModified(t *testing.T) {
	const stored = `Etag: "a"|Last-Modified: ` + dateEarlier
	for request, want := range map[string]bool{
		"":                                  false,
		`If-None-Match: "b", W/"a"`:         true,
		"If-None-Match: *":                  true,
		"If-Modified-Since: " + dateEarlier: true,
		"If-Modified-Since: yesterday":      false,
		"If-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT": false,
		`If-None-Match: "b"|If-Modified-Since: ` + dateNow: false,
	} {
		if got := received(200, stored).NotModified(fields(request)); got != want {
			t.Errorf("%s: got %t", request, got)
		}
		if received(404, stored).NotModified(fields(request)) {
			t.Errorf("%s: a 404 became a 304", request)
		}
	}
}

func TestValidation(t *testing.T) {
	stored := received(200, `Etag: "a"|CC: max-age=1|Foo: 1|Bar: 1|Last-Modified: `+dateEarlier)
	asked := stored.Validation(fields(`If-None-Match: "z"|Accept: x`)) // RFC 9111 §4.3.1
	if !reflect.DeepEqual(asked, fields(`Accept: x|If-None-Match: "a"|If-Modified-Since: `+dateEarlier)) {
		t.Errorf("asked with %v", asked)
	}
	for update, want := range map[string]bool{"": true, `Etag: W/"a"`: true, `Etag: "b"`: false, "Last-Modified: " + dateNow: false} {
		if got := stored.ConfirmedBy(fields(update)); got != want { // §4.3.4
			t.Errorf("a 304 with %s: got %t", update, got)
		}
	}
	update := fields("CC: max-age=9|Foo: 2|Vary: Accept|Content-Encoding: gzip|Content-Length: 0|Set-Cookie: a=b")
	fresh := stored.Freshen(update, after(60), after(60)) // §3.2
	want := fields(`Etag: "a"|CC: max-age=9|Foo: 2|Bar: 1|Vary: Accept|Last-Modified: ` + dateEarlier + "|Date: " + dateInAMinute)
	if !reflect.DeepEqual(fresh.Header, want) || fresh.TTL(after(60)) != 9*time.Second || len(fresh.Vary) != 1 {
		t.Errorf("freshened to %+v", fresh)
	}
	if stored.Header.Get("Foo") != "1" || !fresh.Resembles(stored) || fresh.Resembles(received(200, `Etag: "b"`)) {
		t.Error("the old and the new head are confused")
	}
}

func FuzzFields(f *testing.F) {
	f.Add("max-age=60, public", "max-stale", "5", "Accept")
	f.Add(`s-maxage="1"; x="a\", b`, "min-fresh=99999999999999999999", "2147483648, 1", "*, ;")
	f.Fuzz(func(t *testing.T, control, asked, age, vary string) {
		header := map[string][]string{"Cache-Control": {control}, "Age": {age}, "Vary": {vary}, "Pragma": {asked}, "Etag": {age}}
		resp := Receive(200, header, epoch, epoch)
		req := NewRequest("GET", testURL, map[string][]string{"Cache-Control": {asked}, "If-None-Match": {vary}})
		if resp.Lifetime < 0 || resp.Lifetime > maxDelta || resp.Age(epoch) > maxDelta || req.MaxAge < 0 || req.MaxStale < 0 {
			t.Fatalf("out of range: %+v, %+v", resp, req.Constraints)
		}
		if resp.Satisfies(req.Constraints, epoch) && resp.TTL(epoch) <= 0 && req.MaxStale == 0 {
			t.Fatal("stale without leave")
		}
		_, _ = resp.NotModified(req.Header), VariantOf(testURL, resp.Vary, header)
		for member := range Members([]string{control}) {
			if member == "" || member != trimSpace(member) || !strings.Contains(control, member) {
				t.Fatalf("member %q", member)
			}
		}
		header["Cache-Control"] = []string{control, "private"}
		if private := Receive(200, header, epoch, epoch); Storable(&req, &private, false) == "" {
			t.Fatal("a private response may be stored")
		}
	})
}
