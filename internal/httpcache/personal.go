package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

// This file knows which fields tell who a client is.

var secretWords = [...]string{"auth", "token", "key", "secret", "passw", "credential", "signature", "session", "jwt"}

func namedLikeSecret(name string) bool {
	switch name {
	case "Accept", "Accept-Encoding", "Accept-Language", "User-Agent", "Via":
		return false
	case "Npm-Auth-Type", "Npm-Session": // npm sends both when logged out too
		return false
	}
	return containsAny(strings.ToLower(name), secretWords[:])
}

func containsAny(text string, parts []string) bool {
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(text, part) })
}

func hasCredentials(h http.Header) bool {
	for name := range h {
		if namedLikeSecret(name) {
			return true
		}
	}
	return false
}

// hasSignedQuery reports whether a URL carries its own permission.
func hasSignedQuery(url string) bool {
	_, query, _ := strings.Cut(url, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(parameter, "="); namedLikeSecret(name) || strings.EqualFold(name, "sig") {
			return true
		}
	}
	return false
}

// Anonymous reports whether a request has no credentials, cookie or signature.
func (r *Request) Anonymous() bool { return !r.Credentials && !r.Cookie && !hasSignedQuery(r.URL) }

// personalWords are in the names of response fields about the client: its login, its quota and its address.
var personalWords = [...]string{
	"cookie", "authenticat", "authoriz", "oauth", "-auth-", "token", "session", "csrf", "xsrf", "user", "login", "email", "account", "consumer",
	"ratelimit", "rate-limit", "quota",
	"client", "requester", "principal", "-ip-", "addr", "remote-", "forwarded", "viewer", "geoip", "ipcountry",
}

// pagingWords mark a token that leads to the rest of a list, as x-next-page-token does.
var pagingWords = [...]string{"continuation", "-page-", "-next-", "pagination"}

// IsPersonal reports whether a response field speaks of the client that asked, and so reaches that client alone.
func IsPersonal(name string) bool {
	switch name {
	case "Date", "Content-Type", "Content-Length", "Cache-Control", "Etag", "Last-Modified", "Accept-Ranges", "Server":
		return false // the commonest need no search
	}
	name = "-" + strings.ToLower(name) + "-"
	if containsAny(name, pagingWords[:]) {
		name = strings.ReplaceAll(name, "token", "")
	}
	// Object stores return what a file's owner attached to it as x-amz-meta-* and the like.
	return containsAny(name, personalWords[:]) && !strings.Contains(name, "-meta-")
}

// RemovePersonal deletes the fields that may not be stored.
func RemovePersonal(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return IsPersonal(name) })
}

// repeatsSecret reports whether a response, under whatever name, repeats a credential or a cookie of the request.
func repeatsSecret(req *Request, resp *Response) bool {
	// Shorter text is in many fields by chance.
	const shortest = 12
	if !req.Credentials && !req.Cookie {
		return false
	}
	var secrets []string
	for name, lines := range req.Header {
		if name == "Cookie" || namedLikeSecret(name) {
			secrets = append(secrets, strings.FieldsFunc(strings.Join(lines, " "), func(c rune) bool { return strings.ContainsRune(" \t;,=\"", c) })...)
		}
	}
	// What the URL says is no secret from those who ask for it.
	secrets = slices.DeleteFunc(secrets, func(secret string) bool { return len(secret) < shortest || strings.Contains(req.URL, secret) })
	for _, lines := range resp.Header {
		if slices.ContainsFunc(lines, func(line string) bool { return containsAny(line, secrets) }) {
			return true
		}
	}
	return false
}

// refreshAgent takes the place of a client's User-Agent, which may name its machine. Some origins refuse a request with none.
const refreshAgent = "pcached"

// Refetch returns the fields with which any node can ask for resp again. It
// reports false if that would take something personal, or spend a signed link.
func (r *Request) Refetch(resp *Response) (http.Header, bool) {
	if !r.Anonymous() {
		return nil, false
	}
	fields := http.Header{}
	for _, name := range [...]string{"Accept", "Accept-Encoding", "Accept-Language"} {
		if values, ok := r.Header[name]; ok {
			fields[name] = values
		}
	}
	if r.Header["User-Agent"] != nil {
		fields["User-Agent"] = []string{refreshAgent}
	}
	if VariantOf(r.URL, resp.Vary, fields) != VariantOf(r.URL, resp.Vary, r.Header) {
		return nil, false
	}
	return fields, true
}
