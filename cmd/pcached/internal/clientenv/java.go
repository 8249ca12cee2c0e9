package clientenv

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pavlo-v-chernykh/keystore-go/v4"
	"software.sslmate.com/src/go-pkcs12"
)

const (
	nonProxyHosts      = "http.nonProxyHosts"
	trustStoreProperty = "javax.net.ssl.trustStore"
)

// javaVariables hold options for Java. Every JVM reads the first, and each of the others beats it.
var javaVariables = []string{"JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "JAVA_OPTS", "MAVEN_OPTS", "GRADLE_OPTS", "_JAVA_OPTIONS"}

// The JVM splits options at spaces. Both kinds of quote protect any text, and there is no escape character.
var (
	javaOption = regexp.MustCompile(`(?:"[^"]*"|'[^']*'|\S)+`)
	javaQuoted = regexp.MustCompile(`"([^"]*)"|'([^']*)'`)
)

func quoteJava(text string) string {
	if !strings.ContainsAny(text, " \t\n\v\f\r'\"") {
		return text
	}
	return `"` + strings.ReplaceAll(text, `"`, `"'"'"`) + `"`
}

// property is a Java system property.
type property struct{ name, value string }

// propertyOf returns the property that an option sets, or one with no name.
func propertyOf(option string) property {
	setting, ok := strings.CutPrefix(javaQuoted.ReplaceAllString(option, "$1$2"), "-D")
	if !ok {
		return property{}
	}
	name, value, _ := strings.Cut(setting, "=")
	return property{name, value}
}

// javaProperty returns the value that a property has in the environment.
func javaProperty(getenv func(string) string, name string) (value string) {
	for _, variable := range javaVariables {
		for _, option := range javaOption.FindAllString(getenv(variable), -1) {
			if p := propertyOf(option); p.name == name {
				value = p.value
			}
		}
	}
	return value
}

func javaProxyProperties(proxy *url.URL, direct string) []property {
	properties := []property{
		{"http.proxyHost", proxy.Hostname()}, {"http.proxyPort", proxy.Port()},
		{"https.proxyHost", proxy.Hostname()}, {"https.proxyPort", proxy.Port()},
	}
	if direct != "" {
		properties = append(properties, property{nonProxyHosts, direct})
	}
	return properties
}

func javaTrustProperties(path string) []property {
	return []property{{trustStoreProperty, path}, {trustStoreProperty + "Type", "PKCS12"}, {trustStoreProperty + "Password", ""}}
}

// setJava puts the properties in the first variable, and takes them out of the others. Other options stay.
func (s *Setup) setJava(getenv func(string) string, properties []property) {
	for i, variable := range javaVariables {
		before := javaOption.FindAllString(getenv(variable), -1)
		options := slices.DeleteFunc(slices.Clone(before), func(option string) bool {
			return slices.ContainsFunc(properties, func(p property) bool { return p.name == propertyOf(option).name })
		})
		if i == 0 {
			for _, p := range properties {
				options = append(options, "-D"+p.name+"="+quoteJava(p.value))
			}
		}
		if i == 0 || len(options) < len(before) {
			s.set(strings.Join(options, " "), variable)
		}
	}
}

// javaNonProxyHosts adds no_proxy's entries to Java's list, which knows only a * at either end of a host.
func javaNonProxyHosts(before string, noProxy []string) string {
	patterns := strings.Split(before, "|")
	for _, entry := range noProxy {
		if host, _, err := net.SplitHostPort(entry); err == nil {
			entry = host
		}
		prefix, prefixErr := netip.ParsePrefix(entry)
		addr, addrErr := netip.ParseAddr(strings.Trim(entry, "[]"))
		switch {
		case prefixErr == nil:
			patterns = append(patterns, javaRange(prefix)...)
		case addrErr == nil && addr.Is6():
			patterns = append(patterns, "["+addr.String()+"]")
		case addrErr == nil || entry == "*":
			patterns = append(patterns, entry)
		default:
			domain := strings.TrimLeft(entry, "*.")
			patterns = append(patterns, domain, "*."+domain)
		}
	}
	return strings.Join(unique(patterns), "|")
}

// javaRange spells an IPv4 range as whole octets: 172.16.0.0/15 is 172.16.* and 172.17.*.
func javaRange(prefix netip.Prefix) (patterns []string) {
	if !prefix.Addr().Is4() {
		return nil
	}
	octets := prefix.Masked().Addr().As4()
	last := max(prefix.Bits()-1, 0) / 8
	head, tail := "", ".*"
	for _, octet := range octets[:last] {
		head += strconv.Itoa(int(octet)) + "."
	}
	if last == len(octets)-1 {
		tail = ""
	}
	for i := range 1 << (8*(last+1) - prefix.Bits()) {
		patterns = append(patterns, head+strconv.Itoa(int(octets[last])+i)+tail)
	}
	return patterns
}

// addJava adds the trust store that Java's options name, or else the one in JAVA_HOME.
func (r rootSet) addJava(getenv func(string) string) error {
	path := javaProperty(getenv, trustStoreProperty)
	if path == "" {
		path = filepath.Join(getenv("JAVA_HOME"), "lib", "security", "cacerts")
		if _, err := os.Stat(path); err != nil || !filepath.IsAbs(path) {
			return nil
		}
	}
	content, err := readFile(path)
	if err != nil {
		return err
	}
	password := javaProperty(getenv, trustStoreProperty+"Password")
	if jksMagic := []byte{0xfe, 0xed, 0xfe, 0xed}; bytes.HasPrefix(content, jksMagic) {
		err = r.addJKS(content, cmp.Or(password, pkcs12.DefaultPassword))
	} else {
		err = r.addPKCS12(content, password)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func (r rootSet) addJKS(content []byte, password string) error {
	store := keystore.New()
	if err := store.Load(bytes.NewReader(content), []byte(password)); err != nil {
		return err
	}
	for _, alias := range store.Aliases() {
		if entry, err := store.GetTrustedCertificateEntry(alias); err == nil { // or else it is a key
			r.add(entry.Certificate.Content)
		}
	}
	return nil
}

func (r rootSet) addPKCS12(content []byte, password string) error {
	certificates, err := pkcs12.DecodeTrustStore(content, password)
	for _, certificate := range certificates {
		r.add(certificate.Raw)
	}
	return err
}

// pkcs12 returns a trust store with no password, which is the same for the same roots.
func (r rootSet) pkcs12() ([]byte, error) {
	var entries []pkcs12.TrustStoreEntry
	for i, der := range r.sorted() {
		entries = append(entries, pkcs12.TrustStoreEntry{Cert: &x509.Certificate{Raw: []byte(der)}, FriendlyName: "root-" + strconv.Itoa(i)})
	}
	return pkcs12.Passwordless.EncodeTrustStoreEntries(entries, "")
}
