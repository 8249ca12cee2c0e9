package replay

import (
	"testing"
	"time"
)

func TestProxyAddresses(t *testing.T) {
	for addr, want := range map[string]string{
		"127.0.0.1:3128":         "127.0.0.1:3128",
		"http://node:3128/":      "node:3128",
		"HTTP://[::1]:3128":      "[::1]:3128",
		":3128":                  "127.0.0.1:3128",
		"":                       "",
		"node":                   "",
		"node:0":                 "",
		"node:70000":             "",
		"https://node:3128":      "",
		"http://ann:x@node:3128": "",
		"http://node:3128/path":  "",
	} {
		if got, err := hostPort(addr, ""); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", addr, got, err, want)
		}
	}
}

func TestPacer(t *testing.T) {
	const ms = time.Millisecond
	var start time.Time
	pace := newPacer(10, start)
	for _, step := range []struct{ now, want time.Duration }{
		{0, 0},
		{0, 100 * ms},
		{130 * ms, 70 * ms}, // a late timer does not slow the rate
		{5000 * ms, 0},      // a stall is made up for by one request at most
		{5000 * ms, 0},
		{5000 * ms, 100 * ms},
	} {
		if got := pace.delay(start.Add(step.now)); got != step.want {
			t.Errorf("at %v: wait %v, want %v", step.now, got, step.want)
		}
	}
}

func TestPercentiles(t *testing.T) {
	var h Histogram
	if got := h.Summary(); got != (Latency{}) {
		t.Errorf("empty: %+v", got)
	}
	for i := 1; i <= 1000; i++ {
		h.Add(time.Duration(i) * time.Millisecond)
	}
	got := h.Summary()
	for want, value := range map[float64]float64{500: got.P50, 900: got.P90, 990: got.P99, 1000: got.Max} {
		if value < want || value > want*growth {
			t.Errorf("got %v ms, want %v", value, want)
		}
	}
}
