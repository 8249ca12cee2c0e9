package trace

import "testing"

const clfStart = `192.0.2.7 - - [03/Mar/2024:10:00:00 +0100] `

type lineCase struct {
	name, line  string
	format, url string
	size        int64
}

func replayableLines() []lineCase {
	return []lineCase{
		{"BU", `m1 790000000 12 "http://a.example/" 1500 0.25`, "bu", "http://a.example/", 1500},
		{"BU spaces and quotes", `m1 790000000 12 "http://a.example/x "y" 3 " 0 0.0`, "bu", `http://a.example/x "y" 3 `, 0},
		{"BU odd bytes", "m1 790000000 12 \"gopher://a/\xc9\x00\" 7 -1.5", "bu", "gopher://a/\xc9\x00", 7},
		{"BU tabs", "m1\t790000000\t12\t\"ftp://a/\"\t7\t1", "bu", "ftp://a/", 7},
		{"common", clfStart + `"GET /a HTTP/1.1" 200 42`, "clf", "/a", 42},
		{"common 304", clfStart + `"GET /a HTTP/1.1" 304 -`, "clf", "/a", 0},
		{"common HTTP/0.9", clfStart + `"GET /a" 200 1`, "clf", "/a", 1},
		{"common spaces", clfStart + `"GET /a b  HTTP/1.0" 200 1`, "clf", "/a b ", 1},
		{"common quotes", clfStart + `"GET /a" 1 \"b\" HTTP/1.0" 200 1`, "clf", `/a" 1 \"b\"`, 1},
		{"common above 4 GiB", clfStart + `"GET /iso HTTP/2.0" 200 5000000000`, "clf", "/iso", 5_000_000_000},
		{"IPv6 client, user with a space", `2001:db8::1 - Ann Lee [03/Mar/2024:10:00:00 +0100] "GET /a HTTP/1.1" 200 5`, "clf", "/a", 5},
		{"empty user", `::1 - "" [03/Mar/2024:10:00:00 +0100] "GET /a HTTP/1.1" 200 5`, "clf", "/a", 5},
		{"client in brackets", `[::1] - - [03/Mar/2024:10:00:00 +0100] "GET /a HTTP/1.1" 200 5`, "clf", "/a", 5},
		{"client with a port", `192.0.2.7:5000 - - [03/Mar/2024:10:00:00 +0100] "GET /a HTTP/1.1" 200 5`, "clf", "/a", 5},
		{"combined", clfStart + `"GET /a HTTP/1.1" 200 42 "http://b.example/" "Bot [x] \" 404 9 "`, "clf", "/a", 42},
		{"virtual host", `a.example:443 ` + clfStart + `"GET /a HTTP/1.1" 200 42 "-" "-"`, "clf", "a.example:443/a", 42},
		{"squid", `1700000000.123     45 192.0.2.7 TCP_MISS/200 900 GET http://a.example/ - HIER_DIRECT/192.0.2.1 text/html`, "squid", "http://a.example/", 900},
		{"squid IPv6, spaces", `1700000000.123 0 ::1 TCP_IMS_HIT/304 250 GET http://a.example/x "y" z ann HIER_NONE/- -`, "squid", `http://a.example/x "y" z`, 250},
		{"squid with headers", `1700000000.123 0 ::1 TCP_HIT/200 9 GET http://a/ - NONE/- text/css [Host: a] [HTTP/1.1 200 OK]`, "squid", "http://a/", 9},
	}
}

func TestReplayableLines(t *testing.T) {
	for _, c := range replayableLines() {
		e, ok := parse([]byte(c.line))
		if !ok || !e.replayable || e.format != c.format || string(e.url) != c.url || e.size != c.size {
			t.Errorf("%s: got %v, %s %q of %d bytes, replayable %v", c.name, ok, e.format, e.url, e.size, e.replayable)
		}
	}
}

func TestIgnoredLines(t *testing.T) {
	for _, line := range []string{
		clfStart + `"POST /a HTTP/1.1" 200 1`,
		clfStart + `"HEAD /a HTTP/1.1" 200 0`,
		clfStart + `"GET /a HTTP/1.1" 404 -`,
		clfStart + `"GET /a HTTP/1.1" 206 10`,
		clfStart + `"-" 408 -`,
		clfStart + `"" 400 0 "-" "-"`,
		clfStart + `"\x16\x03\x01" 400 157 "-" "-"`,
		`1700000000.123 45 ::1 TCP_TUNNEL/200 900 CONNECT a.example:443 - HIER_DIRECT/192.0.2.1 -`,
		`1700000000.123 0 ::1 NONE_NONE/000 0 - error:transaction-end-before-headers - HIER_NONE/- -`,
	} {
		if e, ok := parse([]byte(line)); !ok || e.replayable {
			t.Errorf("%s: well-formed %v, replayable %v", line, ok, e.replayable)
		}
	}
}

func TestMalformedLines(t *testing.T) {
	for _, line := range []string{
		`hello`,
		`m1 790000000 12 "http://a.example/`,
		`m1 790000000 12 "http://a.example/" 15`,
		`m1 790000000 12 "http://a.example/" -5 0.1`,
		`m1 790000000 12 "" 5 0.1`,
		`m1 790000000 12 "http://a.example/" 99999999999999999999999 0.1`,
		clfStart + `"GET /a HTTP/1.1"`,
		clfStart + `"GET /a HTTP/1.1" 200`,
		clfStart + `"GET /a HTTP/1.1" 2000 1`,
		clfStart + `"GET /a HTTP/1.1" 200 many`,
		`192.0.2.7 - - "GET /a HTTP/1.1" 200 1`,
		`1700000000.123 45 ::1 TCP_MISS/200 900 GET http://a.exam`,
		`1700000000.123 45 ::1 TCP_MISS 900 GET http://a/ - DIRECT/a -`,
	} {
		if e, ok := parse([]byte(line)); ok {
			t.Errorf("%s: read as %s %q", line, e.format, e.url)
		}
	}
}
