package clientenv

import (
	"errors"
	"fmt"
	"html"
	"regexp"
	"strings"
	"unicode/utf16"
)

// Format is a way to print a Setup.
type Format string

// The formats. The first four hold the variables, and the rest are for tools that do not read them.
const (
	Sh         Format = "sh"
	Fish       Format = "fish"
	PowerShell Format = "powershell"
	// Docker is for `docker run --env-file`, and needs Config.Container.
	Docker  Format = "docker"
	Maven   Format = "maven"
	Apt     Format = "apt"
	Dockerd Format = "dockerd"
	Curl    Format = "curl"
	PEM     Format = "pem"
)

// Text returns the setup in a format.
func (s *Setup) Text(format Format) (string, error) {
	switch format {
	case Sh:
		return s.lines("export %s=%s;\n", quoteSh) + snippetHint, nil
	case Fish:
		return s.lines("set -gx %s %s;\n", quoteFish) + snippetHint, nil
	case PowerShell:
		return s.lines("$env:%s = %s\n", quotePowerShell) + snippetHint, nil
	case Docker:
		// Docker takes the rest of a line as it is. No value for a container has a line break.
		return s.lines("%s=%s\n", strings.Clone), nil
	case Maven:
		return s.maven(), nil
	case Apt:
		return s.apt(), nil
	case Dockerd:
		return s.dockerd(), nil
	case Curl:
		return s.curlrc(), nil
	case PEM:
		if s.bundle == nil {
			return "", errors.New("the node has no CA, so there are no roots to print")
		}
		return string(s.bundle), nil
	}
	return "", fmt.Errorf("there is no format %q", format)
}

const snippetHint = "# Maven, apt and dockerd need a snippet each: pcached env --format maven, apt or dockerd\n"

func (s *Setup) lines(layout string, quote func(string) string) string {
	var text strings.Builder
	for _, v := range s.Variables {
		fmt.Fprintf(&text, layout, v.Name, quote(v.Value))
	}
	return text.String()
}

func quoteSh(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func quoteFish(text string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(text) + "'"
}

var notPlainASCII = regexp.MustCompile(`[^ -~]|'`)

// quotePowerShell writes one line of ASCII. PowerShell takes curly quotes for
// quotes, and decodes a program's output in the console's code page.
func quotePowerShell(text string) string {
	return "'" + notPlainASCII.ReplaceAllStringFunc(text, func(character string) (codes string) {
		for _, unit := range utf16.Encode([]rune(character)) {
			codes += fmt.Sprintf("' + [char]%d + '", unit)
		}
		return codes
	}) + "'"
}

// maven has no roots in it, as Maven takes them from Java's options.
func (s *Setup) maven() string {
	text := "<!-- Save as ~/.m2/settings.xml, or add the proxies to that file. -->\n<settings>\n  <proxies>\n"
	for _, protocol := range []string{"http", "https"} {
		text += fmt.Sprintf(`    <proxy>
      <id>pcache-%[1]s</id>
      <protocol>%[1]s</protocol>
      <host>%s</host>
      <port>%s</port>
      <nonProxyHosts>%s</nonProxyHosts>
    </proxy>
`, protocol, s.Proxy.Hostname(), s.Proxy.Port(), html.EscapeString(s.javaDirect))
	}
	return text + "  </proxies>\n</settings>\n"
}

// apt and dockerd get a copy of the roots: apt's downloader cannot read a
// user's folder, and a daemon should not trust a file that a user can change.
const (
	aptRoots     = "/etc/apt/pcache-roots.pem"
	dockerdRoots = "/etc/docker/pcache-roots.pem"
	saveRoots    = "Save the output of `pcached env --format pem` as "
)

var plainHost = regexp.MustCompile(`^\w[\w.-]*$`)

func (s *Setup) apt() string {
	text := "// Save as /etc/apt/apt.conf.d/50pcache.\n"
	for _, scheme := range []string{"http", "https"} {
		text += fmt.Sprintf("Acquire::%s::Proxy \"%s\";\n", scheme, s.Proxy)
		for _, host := range s.noProxy {
			if plainHost.MatchString(host) { // apt's settings know no domains or ranges
				text += fmt.Sprintf("Acquire::%s::Proxy::%s \"DIRECT\";\n", scheme, host)
			}
		}
	}
	if s.bundle != nil {
		text += "// " + saveRoots + aptRoots + ".\nAcquire::https::CaInfo \"" + aptRoots + "\";\n"
	}
	return text
}

// dockerd is a systemd drop-in, since a "proxies" key in daemon.json stops releases before 23 from starting.
func (s *Setup) dockerd() string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%").Replace
	setting := func(name, value string) string { return `Environment="` + name + "=" + escape(value) + "\"\n" }
	text := "# Save as /etc/systemd/system/docker.service.d/pcache.conf. Then reload systemd and restart Docker.\n[Service]\n" +
		setting("HTTP_PROXY", s.Proxy.String()) + setting("HTTPS_PROXY", s.Proxy.String())
	if len(s.noProxy) > 0 {
		text += setting("NO_PROXY", strings.Join(s.noProxy, ","))
	}
	if s.bundle != nil {
		text += "# " + saveRoots + dockerdRoots + ".\n" + setting("SSL_CERT_FILE", dockerdRoots)
	}
	return text
}

// curlrc is for Windows' own curl, which takes no roots from variables, and
// refuses a certificate that names no revocation list.
func (s *Setup) curlrc() string {
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`).Replace
	text := "# Add to .curlrc in your home folder.\n"
	if s.bundle != nil {
		text += `cacert = "` + quote(s.Roots) + "\"\nssl-revoke-best-effort\n"
	}
	return text
}
