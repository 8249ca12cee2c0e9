package trace

import "bytes"

// entry is one well-formed line.
type entry struct {
	format     string
	url        []byte
	size       int64
	replayable bool
	// notModified marks a 304, whose size is at most that of a head.
	notModified bool
	// tunnel marks a CONNECT that was granted. Its url is host:port.
	tunnel bool
}

// logged is the entry of a server's or a proxy's log.
func logged(format string, method, url, status []byte, size int64) entry {
	ok, notModified := string(status) == "200", string(status) == "304"
	return entry{
		format: format, url: url, size: size, notModified: notModified,
		replayable: string(method) == "GET" && len(url) > 0 && (ok || notModified),
		tunnel:     string(method) == "CONNECT" && ok,
	}
}

// parse tries each format. They work on bytes, since a URL may be in any encoding.
func parse(line []byte) (entry, bool) {
	if e, ok := parseBU(line); ok {
		return e, true
	}
	if e, ok := parseSquid(line); ok {
		return e, true
	}
	return parseCLF(line)
}

// parseBU reads the Boston University client traces:
//
//	machine seconds microseconds "URL" size delay
func parseBU(line []byte) (entry, bool) {
	_, rest := field(line)
	seconds, rest := field(rest)
	micros, rest := field(rest)
	if !isDigits(seconds) || !isDigits(micros) {
		return entry{}, false
	}
	// The URL may itself hold quotes, so it runs to the last one.
	closing := bytes.LastIndexByte(rest, '"')
	if closing < 2 || rest[0] != '"' {
		return entry{}, false
	}
	sizeField, tail := field(rest[closing+1:])
	size, ok := parseSize(sizeField)
	if !ok || !isDecimal(tail) {
		return entry{}, false
	}
	return entry{format: "bu", url: rest[1:closing], size: size, replayable: true}, true
}

// parseSquid reads Squid's native access log:
//
//	time elapsed client result/status size method URL user hierarchy/peer type
func parseSquid(line []byte) (entry, bool) {
	when, rest := field(line)
	elapsed, rest := field(rest)
	if !isDecimal(when) || !isDecimal(elapsed) {
		return entry{}, false
	}
	_, rest = field(rest)
	result, rest := field(rest)
	sizeField, rest := field(rest)
	method, rest := field(rest)
	_, status, _ := bytes.Cut(result, []byte("/"))
	size, ok := parseSize(sizeField)
	if !ok || !isDigits(status) {
		return entry{}, false
	}
	// The URL may hold spaces, so it runs to the field before the hierarchy code.
	_, fromUser := field(rest)
	for len(fromUser) > 0 {
		_, fromHierarchy := field(fromUser)
		if hierarchy, _ := field(fromHierarchy); isHierarchy(hierarchy) {
			url := trimEnd(rest[:len(rest)-len(fromUser)])
			return logged("squid", method, url, status, size), true
		}
		fromUser = fromHierarchy
	}
	return entry{}, false
}

// isHierarchy matches the likes of HIER_DIRECT/192.0.2.1 and NONE/-.
func isHierarchy(b []byte) bool {
	code, peer, _ := bytes.Cut(b, []byte("/"))
	return len(code) > 0 && len(peer) > 0 && len(bytes.TrimLeft(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_-")) == 0
}

// parseCLF reads the Common Log Format and those that add fields to its end,
// such as the Combined one:
//
//	[host:port] client ident user [date] "method URL protocol" status size ...
func parseCLF(line []byte) (entry, bool) {
	who, rest, _ := bytes.Cut(line, []byte(`] "`))
	date := bytes.LastIndexByte(who, '[')
	if date < 1 {
		return entry{}, false
	}
	// Not every server escapes quotes, so the request ends at the first one
	// that a status and a size follow.
	for end := range rest {
		if rest[end] != '"' || end+1 == len(rest) || !isBlank(rest[end+1]) {
			continue
		}
		status, tail := field(rest[end+1:])
		sizeField, _ := field(tail)
		size, ok := parseSize(sizeField)
		if !ok || len(status) != 3 || !isDigits(status) {
			continue
		}
		method, url := field(rest[:end])
		url = withoutProtocol(url)
		if host := virtualHost(who[:date]); host != nil && string(method) != "CONNECT" {
			url = append(bytes.Clone(host), url...)
		}
		return logged("clf", method, url, status, size), true
	}
	return entry{}, false
}

// withoutProtocol drops a request's last field, which HTTP/0.9 does not have,
// and one space with it. Further spaces are the client's, and part of the URL.
func withoutProtocol(target []byte) []byte {
	last := bytes.LastIndexByte(target, ' ')
	if last >= 0 && bytes.HasPrefix(target[last+1:], []byte("HTTP/")) {
		return target[:last]
	}
	return target
}

// virtualHost returns the host:port that Apache's vhost_combined puts before
// the client. Without it, two sites' /index.html would be one object.
func virtualHost(who []byte) []byte {
	host, rest := field(who)
	client, _ := field(rest)
	_, port, _ := bytes.Cut(host, []byte(":"))
	if isDigits(port) && string(client) != "-" {
		return host
	}
	return nil
}
