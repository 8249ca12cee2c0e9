package doctor

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestClock(t *testing.T) {
	now := time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	dated := func(offset time.Duration, age string) *reference {
		return referenceOf("origin", http.Header{"Date": {now.Add(offset).Format(http.TimeFormat)}, "Age": {age}})
	}
	for _, c := range []struct {
		now     time.Time
		other   *reference
		verdict Verdict
		text    string
	}{
		{time.Unix(0, 0), nil, Failed, "cannot be right"},
		{now.AddDate(100, 0, 0), nil, Failed, "cannot be right"},
		{now, referenceOf("origin", http.Header{}), OK, "plausible"},
		{now, dated(30*time.Second, ""), OK, "agrees"},
		{now, dated(time.Hour, ""), Failed, "1h0m0s behind"},
		{now, dated(-time.Hour, ""), Failed, "1h0m0s ahead"},
		{now, dated(-time.Hour, "3600"), OK, "agrees"},
		{now, dated(0, "3600"), OK, "agrees"},
	} {
		if got := checkClock(c.now, c.other); got.Verdict != c.verdict || !strings.Contains(got.Text, c.text) {
			t.Errorf("at %v against %v: %+v, want %v and %q", c.now, c.other, got, c.verdict, c.text)
		}
	}
}
