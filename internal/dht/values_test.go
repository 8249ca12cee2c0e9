package dht

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pcache/pcache/internal/keyspace"
)

func newID(t *testing.T) ID {
	t.Helper()
	_, id, err := new(folder).identity().key()
	check(t, err)
	return id
}

func TestParseSecret(t *testing.T) {
	secret := NewSecret()
	digits := secret.Hex()
	wide := strings.Join(strings.Split(digits+"\r\n", ""), "\x00")
	for _, text := range []string{
		digits, strings.ToUpper(digits), " " + digits + "\r\n", "\ufeff" + digits,
		"\xff\xfe" + wide + "\x00", "\xfe\xff\x00" + wide,
	} {
		if got, err := ParseSecret(text); err != nil || got != secret {
			t.Errorf("%q: wrong secret, or error %v", text, err)
		}
	}
	for _, text := range []string{"", "\xff\xfe", digits[1:], digits + "00", digits[1:] + "Z", digits[1:] + "é"} {
		_, err := ParseSecret(text)
		if err == nil || strings.Contains(err.Error(), digits[1:9]) || strings.Contains(err.Error(), "Z") {
			t.Errorf("%q: error %v", text, err)
		}
	}
}

func TestSecretIsNotPrinted(t *testing.T) {
	printed := func(s Secret) string {
		var out strings.Builder
		holder := struct{ Secret Secret }{s}
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%d", "%q"} {
			fmt.Fprintf(&out, verb+verb+verb, s, &s, holder)
		}
		var record slog.Record
		record.Add("secret", s, "holder", holder)
		check(t, slog.NewJSONHandler(&out, nil).Handle(t.Context(), record))
		check(t, slog.NewTextHandler(&out, nil).Handle(t.Context(), record))
		return out.String()
	}
	if a, b := printed(NewSecret()), printed(NewSecret()); a != b {
		t.Errorf("the output depends on the secret: %s", a)
	}
}

func TestKeyIsKademliasPosition(t *testing.T) {
	id := newID(t)
	if id.Key() != keyspace.Key(kbucket.ConvertPeerID(peer.ID(id))) {
		t.Error("the positions differ")
	}
}

func TestNewContact(t *testing.T) {
	id := newID(t)
	good := []string{"192.0.2.1:4128", "[2001:db8::1]:1", "node_1.example.org:65535"}
	if c, err := NewContact(id, good); err != nil || c.Key != id.Key() {
		t.Errorf("got %v, %v", c, err)
	}
	if got := fromMultiaddrs(toMultiaddrs(good)); !slices.Equal(got, good) {
		t.Errorf("the addresses became %q", got)
	}
	for _, addr := range []string{
		"", "host", ":1", "host:0", "host:65536", "host:http", "0.0.0.0:1", "[::]:1", "224.0.0.1:1",
		"[fe80::1%eth0]:1", "a/tcp/1:1", "a b:1", strings.Repeat("a", 300) + ":1",
	} {
		if _, err := NewContact(id, []string{addr}); err == nil {
			t.Errorf("address %q accepted", addr)
		}
	}
	for _, bad := range []ID{"", "junk", id[1:], id + id} {
		if _, err := NewContact(bad, nil); err == nil {
			t.Errorf("id %x accepted", string(bad))
		}
	}
	if _, err := NewContact(id, slices.Repeat(good[:1], maxAddrs+1)); err == nil {
		t.Error("too many addresses accepted")
	}
}

func TestReachableAt(t *testing.T) {
	const machine = "127.0.0.1 ::1 fe80::1 169.254.1.1 192.0.2.1 2001:db8::1 192.0.2.1"
	for _, c := range []struct{ bound, ips, want string }{
		{"[::]:1", machine, "192.0.2.1:1 [2001:db8::1]:1"},
		{"0.0.0.0:1", machine, "192.0.2.1:1"},
		{"127.0.0.1:1", machine, "127.0.0.1:1"},
		{"[::]:1", "127.0.0.1 ::1", "127.0.0.1:1"},
	} {
		var ips []netip.Addr
		for ip := range strings.FieldsSeq(c.ips) {
			ips = append(ips, netip.MustParseAddr(ip))
		}
		if got := strings.Join(reachableAt(netip.MustParseAddrPort(c.bound), ips), " "); got != c.want {
			t.Errorf("%s on %s: got %s, want %s", c.bound, c.ips, got, c.want)
		}
	}
}

func TestParseSecrets(t *testing.T) {
	a, b := Secret{1}, Secret{2}
	for _, text := range []string{a.Hex() + "\n" + b.Hex(), "\ufeff# new\r\n " + a.Hex() + " \r\n\r\n" + b.Hex() + " # old\r\n", a.Hex() + "\r" + b.Hex() + "\r"} {
		if got, err := ParseSecrets(text); err != nil || !slices.Equal(got, []Secret{a, b}) {
			t.Errorf("%q gives %d secrets, %v", text, len(got), err)
		}
	}
	for text, want := range map[string]string{"\n": "has 0", a.Hex() + "\n" + b.Hex()[1:]: "line 2", strings.Repeat(a.Hex()+"\n", 9): "has 9"} {
		if _, err := ParseSecrets(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "0000") {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
