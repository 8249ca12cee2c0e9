package httpcache

import (
	"net/http"
	"strings"
	"time"
)

const (
	testURL = "http://example.org/a"

	dateNow       = "Sat, 11 Jan 2020 00:00:00 GMT"
	dateInAMinute = "Sat, 11 Jan 2020 00:01:00 GMT"
	dateEarlier   = "Fri, 10 Jan 2020 23:43:20 GMT" // by 1000 s
)

var epoch = time.Date(2020, 1, 11, 0, 0, 0, 0, time.UTC)

// fields reads "Name: value" lines that are separated by "|". "CC" is Cache-Control.
func fields(text string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(text, "|") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			h.Add(strings.Replace(name, "CC", "Cache-Control", 1), value)
		}
	}
	return h
}

func get(header string) *Request {
	r := NewRequest(http.MethodGet, testURL, fields(header))
	return &r
}

func received(status int, header string) *Response {
	r := Receive(status, fields(header), epoch, epoch)
	return &r
}

func after(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }
