package httpcache

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"testing"
)

// The text that is hashed is part of the disk format and of the peer protocol.
func FuzzVariantKeepsItsValue(f *testing.F) {
	f.Add("http://example.com/a", "gzip, BR", "en")
	f.Add("http://example.com/\"\\caf\xe9", "", "é\t\x7f")
	f.Fuzz(func(t *testing.T, url, encoding, cookie string) {
		request := http.Header{"Accept-Encoding": {encoding}, "Cookie": {cookie, encoding}}
		sum := sha256.Sum256(fmt.Appendf(nil, `%q "accept" false [] "accept-encoding" true %q "cookie" true %q`,
			url, normalise("accept-encoding", request["Accept-Encoding"]), request["Cookie"]))
		if got := VariantOf(url, []string{"accept", "accept-encoding", "cookie"}, request); got != Variant(sum[:16]) {
			t.Errorf("got %x, want %x", got, sum[:16])
		}
	})
}
