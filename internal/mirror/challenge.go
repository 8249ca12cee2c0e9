package mirror

import (
	"regexp"
	"strings"
)

// challenges holds the parameters of each scheme in a WWW-Authenticate. All names are in lower case.
type challenges map[string]map[string]string

var (
	// challengePart matches a scheme, or a parameter with its value (RFC 9110 §11.3).
	challengePart = regexp.MustCompile(`([^\s,="]+)(\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?`)
	quotedPair    = regexp.MustCompile(`\\(.)`)
)

// parseChallenges keeps the first challenge of each scheme.
func parseChallenges(fields []string) challenges {
	found, parameters := challenges{}, map[string]string{}
	for _, part := range challengePart.FindAllStringSubmatch(strings.Join(fields, ", "), -1) {
		name := strings.ToLower(part[1])
		if part[2] != "" {
			parameters[name] = quotedPair.ReplaceAllString(part[3], "$1") + part[4]
		} else if parameters = map[string]string{}; found[name] == nil {
			found[name] = parameters
		}
	}
	return found
}
