package journal_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
)

func download(url, reason string, mib int64) journal.Entry {
	return journal.Entry{Time: time.Now(), Method: "GET", URL: url, Status: 200, Result: metrics.Miss, Reason: reason, Bytes: mib << 20}
}

func TestAFloodLeavesTheLargestInPlace(t *testing.T) {
	j, _ := journal.Open("", nil)
	j.Record(download("http://a.example/model?sig=hush1", "private", 50))
	j.Record(download("http://a.example/model?sig=hush2", "private", 20))
	for i := range 2000 {
		j.Record(download(fmt.Sprintf("http://a.example/%d", i), "private", int64(i%2)))
	}
	rows := j.Large()
	if len(rows) != 256 || rows[1].URL != "http://a.example/1999" || rows[255].Bytes == 0 {
		t.Fatalf("%d rows, of which the second is %+v", len(rows), rows[1])
	}
	if top := rows[0]; top.Requests != 2 || top.Bytes != 50<<20 || top.TotalBytes != 70<<20 || !top.Signed || strings.Contains(top.URL, "hush") {
		t.Errorf("the first row is %+v", top)
	}
}

func TestLargeRowsExpire(t *testing.T) {
	j, _ := journal.Open("", nil)
	old := download("http://a.example/model", "private", 50)
	old.Time = old.Time.Add(-25 * time.Hour)
	if j.Record(old); len(j.Large()) != 0 {
		t.Errorf("got %+v", j.Large())
	}
	j.Record(download(old.URL, old.Reason, 1))
	if rows := j.Large(); len(rows) != 1 || rows[0].TotalBytes != 1<<20 {
		t.Errorf("got %+v", rows)
	}
}

func TestAFileStoredUnderEachSignatureIsListed(t *testing.T) {
	for _, c := range []struct {
		first, second string
		result        metrics.Result
		listed        bool
	}{
		{"/a?sig=1", "/a?sig=2", metrics.Miss, true},
		{"/a?sig=1", "/a?sig=2", metrics.Revalidated, false},
		{"/a?sig=1", "/a?sig=1", metrics.Miss, false},
		{"/a?sig=1", "/b?sig=2", metrics.Miss, false},
		{"/a?v=1", "/a?v=2", metrics.Miss, false},
	} {
		j, _ := journal.Open("", nil)
		j.Record(download("http://a.example"+c.first, "", 5))
		second := download("http://a.example"+c.second, "", 5)
		second.Result = c.result
		j.Record(second)
		if rows := j.Large(); (len(rows) == 1 && rows[0].Reason == journal.SignedLink) != c.listed {
			t.Errorf("%+v: got %+v", c, rows)
		}
	}
}
