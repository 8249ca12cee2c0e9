package httpcache

import (
	"net/http"
	"reflect"
	"testing"
)

// RFC 9110 §5.6.7.
var dates = map[string]bool{
	dateNow:                            true,
	"SAT, 11 jan 2020 00:00:00 gmt":    true,
	"Saturday, 11-Jan-20 00:00:00 GMT": true,
	"Sat Jan 11 00:00:00 2020":         true,
	"Sat, 11 Jan 2020 00:00:00 UTC":    false,
	"Sat, 11 Jan 2020 0:00:00 GMT":     false,
	"Sat, 11 Jan 2020 00:00:00.0 GMT":  false,
	"Sat, 11  Jan 2020 00:00:00 GMT":   false,
	"Sat, 11 Jan 2020  0:00:00 GMT":    false,
	"Sat, 11 Jan 20 00:00:00 GMT":      false,
	"0":                                false,
}

func TestDates(t *testing.T) {
	for text, valid := range dates {
		if got, ok := parseDate(text); ok != valid || ok && !got.Equal(epoch) {
			t.Errorf("%s: got %v, %t", text, got, ok)
		}
	}
}

func FuzzDate(f *testing.F) {
	for text := range dates {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if date, ok := parseDate(text); ok {
			if again, ok := parseDate(date.Format(http.TimeFormat)); !ok || !again.Equal(date) {
				t.Fatalf("%v came back as %v", date, again)
			}
		}
	})
}

// RFC 9110 §7.6.1.
func TestRemoveHopByHop(t *testing.T) {
	h := fields("Connection: connection, foo|Connection: BAR|Foo: 1|Bar: 1|Te: x|Proxy-Authorization: x|Kept: 1")
	if RemoveHopByHop(h); !reflect.DeepEqual(h, fields("Kept: 1")) {
		t.Errorf("left %v", h)
	}
}
