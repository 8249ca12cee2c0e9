package journal_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/lab/trace"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

func TestAccessLogHoldsNoSecretAndReplays(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.log")
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/odd type; charset=x")
		nodetest.Fresh()(w, r)
	})
	leak := nodetest.NewLogWatch("hush")
	n := nodetest.Start(t, func(cfg *node.Config) { cfg.AccessLog, cfg.Log = path, leak.Logger })
	for _, target := range []string{"/a", "/a", "/abc?sig=hush1", "/abc?sig=hush2"} {
		n.Get(origin.URL + target)
	}
	_, _ = fmt.Fprintf(n.Dial(), "POST %s HTTP/1.0\r\nAuthorization: hush\r\n\r\n", strings.Replace(origin.URL, "//", "//u:hush@", 1))
	var text []byte
	nodetest.Eventually(t, "all are logged", func() bool {
		text, _ = os.ReadFile(path)
		return strings.Count(string(text), "\n") == 5
	})
	if lines := string(text); strings.Contains(lines, "hush") || leak.Seen() || len(strings.Fields(lines)) != 5*10 ||
		!strings.Contains(lines, " 127.0.0.1 TCP_HIT/200 2 GET "+origin.URL+"/a - HIER_NONE/- text/odd%20type\n") {
		t.Errorf("the log is:\n%s", text)
	}
	replayable, err := trace.Load(path, 1)
	if err != nil || len(replayable.Requests) != 4 || len(replayable.Objects) != 3 || replayable.Skipped > 0 || replayable.Objects[1].Size != 4 {
		t.Errorf("as a trace: %+v, %v", replayable, err)
	}
}

func TestOnlyTheLatestUncachedAreKept(t *testing.T) {
	j, _ := journal.Open("", nil)
	for i := range 250 {
		j.Record(journal.Entry{Status: i, Reason: []string{"private", ""}[i%2]})
	}
	if kept := j.Uncached(); len(kept) != 100 || kept[0].Status != 248 || kept[99].Status != 50 {
		t.Errorf("%d entries, from %d", len(kept), kept[0].Status)
	}
}

func TestRedactHidesTheQueryOfARefusedTarget(t *testing.T) {
	if got := journal.Redact("/cb?token=hush&next=https://a.example/"); got != "/cb" {
		t.Errorf("got %q", got)
	}
}
