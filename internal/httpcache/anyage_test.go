package httpcache

import (
	"net/http"
	"testing"
)

func TestAcceptAnyAgeKeepsOnlyAForcedReload(t *testing.T) {
	for _, c := range []struct {
		name, value string
		reload      bool
	}{
		{"Cache-Control", "max-age=0", false},
		{"Cache-Control", "max-age=5", false},
		{"Cache-Control", "max-age=0, no-cache", true},
		{"Cache-Control", "no-cache", true},
		{"Pragma", "no-cache", true},
	} {
		r := NewRequest(http.MethodGet, "http://example.org/", http.Header{c.name: {c.value}})
		if r.AcceptAnyAge(); r.Constraints != (Constraints{Reload: c.reload}) {
			t.Errorf("%s: %s needs %+v", c.name, c.value, r.Constraints)
		}
	}
}
