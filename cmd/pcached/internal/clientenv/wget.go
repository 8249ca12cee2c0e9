package clientenv

import (
	"cmp"
	"errors"
	"io/fs"
	"regexp"
	"strings"
)

// wgetVariable names the file that wget reads in place of /etc/wgetrc. wget has
// no variable for roots, and this one leaves the user's ~/.wgetrc in force.
const wgetVariable = "SYSTEM_WGETRC"

var wgetRootsLine = regexp.MustCompile(`(?i)^\s*ca[-_]?certificate\s*=(.*)`)

// wgetrc is wget's system-wide settings, with the paths of roots apart from the other lines.
type wgetrc struct {
	lines string
	roots []string
}

func readWgetrc(getenv func(string) string) (w wgetrc, _ error) {
	text, err := readText(cmp.Or(getenv(wgetVariable), "/etc/wgetrc"))
	if errors.Is(err, fs.ErrNotExist) {
		return w, nil
	}
	var lines strings.Builder
	for line := range strings.Lines(string(text)) {
		if match := wgetRootsLine.FindStringSubmatch(line); match != nil {
			w.roots = append(w.roots, strings.TrimSpace(match[1]))
		} else {
			lines.WriteString(strings.TrimRight(line, "\r\n") + "\n")
		}
	}
	w.lines = lines.String()
	return w, err
}

func (w wgetrc) trusting(roots string) []byte {
	return []byte(w.lines + "ca_certificate = " + roots + "\n")
}
