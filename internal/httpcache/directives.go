package httpcache

import (
	"net/http"
	"regexp"
	"strings"
	"time"
)

// seconds is the argument of a directive that may be absent.
type seconds struct {
	value time.Duration
	set   bool
}

// take records one occurrence. An invalid argument counts as zero, and of two
// the smaller wins, so that doubt leads to the origin (RFC 9111 §4.2.1).
func (s *seconds) take(argument string) {
	if len(argument) >= 2 && argument[0] == '"' && argument[len(argument)-1] == '"' {
		argument = argument[1 : len(argument)-1]
	}
	value := parseSeconds(argument)
	if !s.set || value < s.value {
		*s = seconds{value, true}
	}
}

// directives is a parsed Cache-Control field, of a request or a response.
type directives struct {
	maxAge, sMaxAge, minFresh, maxStale seconds
	staleWhileRevalidate, staleIfError  seconds

	noCache, noStore, private, public, onlyIfCached bool
	mustRevalidate, proxyRevalidate, mustUnderstand bool
}

// parseDirectives reads Cache-Control. The forms of private and no-cache that
// name fields apply to the whole response, as RFC 9111 §5.2.2.4 allows.
func parseDirectives(h http.Header) directives {
	var d directives
	for member := range Members(h["Cache-Control"]) {
		name, argument, hasArgument := strings.Cut(member, "=")
		switch strings.ToLower(trimSpace(name)) {
		case "max-age":
			d.maxAge.take(argument)
		case "s-maxage":
			d.sMaxAge.take(argument)
		case "min-fresh":
			d.minFresh.take(argument)
		case "max-stale":
			if hasArgument {
				d.maxStale.take(argument)
			} else {
				d.maxStale = seconds{maxDelta, true}
			}
		case "stale-while-revalidate":
			d.staleWhileRevalidate.take(argument)
		case "stale-if-error":
			d.staleIfError.take(argument)
		case "no-cache":
			d.noCache = true
		case "no-store":
			d.noStore = true
		case "private":
			d.private = true
		case "public":
			d.public = true
		case "only-if-cached":
			d.onlyIfCached = true
		case "must-revalidate":
			d.mustRevalidate = true
		case "proxy-revalidate":
			d.proxyRevalidate = true
		case "must-understand":
			d.mustUnderstand = true
		}
		if strings.ContainsAny(member, ";, \t") {
			d.takeGarbled(member)
		}
	}
	return d
}

var quotedString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// takeGarbled honours a prohibition that a wrong separator hides, as in
// "max-age=60; private", or an unclosed quote swallows.
func (d *directives) takeGarbled(member string) {
	member = quotedString.ReplaceAllString(strings.ToLower(member), " ")
	words := strings.FieldsFunc(member, func(r rune) bool { return strings.ContainsRune(";, \t\"=", r) })
	for _, word := range words {
		d.private = d.private || word == "private"
		d.noStore = d.noStore || word == "no-store"
		d.noCache = d.noCache || word == "no-cache"
	}
}

// pragmaNoCache reports whether h has HTTP/1.0's form of no-cache.
func pragmaNoCache(h http.Header) bool {
	for member := range Members(h["Pragma"]) {
		if strings.EqualFold(member, "no-cache") {
			return true
		}
	}
	return false
}
