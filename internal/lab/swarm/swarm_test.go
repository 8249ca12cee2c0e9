package swarm

import (
	"bytes"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
)

// mixed has two fast hosts and a slow one.
func mixed() Config {
	return Config{Hosts: 2, SlowHosts: 1, Rate: 200, SlowRate: 10, OriginRate: 100, Files: 1, Size: 1 << 20, Timeout: time.Minute}
}

// matches tells whether err contains want, or is nil if want is empty.
func matches(err error, want string) bool {
	if err == nil || want == "" {
		return err == nil && want == ""
	}
	return strings.Contains(err.Error(), want)
}

func TestCheck(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*Config)
		want   string
	}{
		"a daemon's flag":       {func(c *Config) { c.Flags = []string{"--disk", "0"} }, ""},
		"the most hosts":        {func(c *Config) { c.Hosts = maxHosts - 1 }, ""},
		"too many hosts":        {func(c *Config) { c.Hosts = maxHosts }, "hosts in all"},
		"no fast host":          {func(c *Config) { c.Hosts = 0 }, "1 fast host"},
		"no rate":               {func(c *Config) { c.SlowRate = 0 }, "a rate"},
		"a rate of NaN":         {func(c *Config) { c.Rate = Rate(math.NaN()) }, "a rate"},
		"no file":               {func(c *Config) { c.Files = 0 }, "files"},
		"an empty file":         {func(c *Config) { c.Size = 0 }, "size"},
		"no timeout":            {func(c *Config) { c.Timeout = 0 }, "timeout"},
		"nobody to ask first":   {func(c *Config) { c.SlowHosts, c.HeadStart = 0, time.Second }, "no slow host"},
		"a flag of the lab's":   {func(c *Config) { c.Flags = []string{"--dir=x"} }, "leave out --dir"},
		"flags without daemons": {func(c *Config) { c.Libtorrent, c.Flags = true, []string{"--disk=0"} }, "no pcached"},
	} {
		cfg := mixed()
		test.change(&cfg)
		if err := cfg.Check(); !matches(err, test.want) {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
}

func TestEveryLinkIsShapedBothWays(t *testing.T) {
	var got []string
	for _, b := range newLayout(mixed(), "x-").batches() {
		if !strings.HasPrefix(b.namespace, "x-") {
			t.Errorf("%s runs in the namespace %q", b.program, b.namespace)
		}
		for _, command := range b.commands {
			if b.program == "tc" {
				got = append(got, b.namespace+" "+strings.TrimPrefix(command, "qdisc add dev "))
			}
		}
	}
	const (
		uplink = " root tbf rate 100000000bit burst 125000 latency 50ms"
		fast   = " root tbf rate 200000000bit burst 250000 latency 50ms"
		slow   = " root tbf rate 10000000bit burst 16384 latency 50ms"
	)
	want := []string{
		"x-bridge origin" + uplink, "x-bridge host-1" + fast, "x-bridge host-2" + fast, "x-bridge host-3" + slow,
		"x-origin eth0" + uplink, "x-host-1 eth0" + fast, "x-host-2 eth0" + fast, "x-host-3 eth0" + slow,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got:\n%s", strings.Join(got, "\n"))
	}
}

func TestParseTraffic(t *testing.T) {
	const loopback = "    lo: 9 9 0 0 0 0 0 0 9 9 0 0 0 0 0 0\n"
	for _, test := range []struct {
		table string
		want  Traffic
		err   string
	}{
		{loopback + "  eth0: 100 1 0 0 0 0 0 0 200 2 0 0 0 0 0 0\n", Traffic{Sent: 200, Received: 100}, ""},
		{"  eth0:12345678901 1 0 0 0 0 0 0 7 2 0 0 0 0 0 0", Traffic{Sent: 7, Received: 12345678901}, ""},
		{loopback, Traffic{}, "no counts"},
		{"  eth0: 1 2\n", Traffic{}, "no counts"},
	} {
		if got, err := parseTraffic(test.table); got != test.want || !matches(err, test.err) {
			t.Errorf("%q: got %+v, %v", test.table, got, err)
		}
	}
}

func TestSettled(t *testing.T) {
	poll := func(peers int, size float64) []cluster.Status {
		return []cluster.Status{{Peers: 1, ClusterSize: 2}, {Peers: peers, ClusterSize: size}}
	}
	for name, test := range map[string]struct {
		before, now []cluster.Status
		want        bool
	}{
		"agreed":         {poll(1, 2), poll(1, 2.2), true},
		"the first poll": {nil, poll(1, 2), false},
		"a new peer":     {poll(0, 2), poll(1, 2), false},
		"a wrong size":   {poll(1, 1), poll(1, 1), false},
	} {
		if got := settled(test.before, test.now); got != test.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

// sample returns a file of two and a bit pieces, its bytes, and the same with one wrong in the second piece.
func sample(t *testing.T) (file origin.Object, right, wrong []byte) {
	file = origin.Object{Name: "a", Size: 2*pieceSize + 5}
	right, err := io.ReadAll(file.Body())
	if err != nil {
		t.Fatal(err)
	}
	wrong = slices.Clone(right)
	wrong[pieceSize+9]++
	return file, right, wrong
}

func TestCompare(t *testing.T) {
	file, right, wrong := sample(t)
	broken := func(start []byte) io.Reader {
		return io.MultiReader(bytes.NewReader(start), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	for name, test := range map[string]struct {
		body io.Reader
		want error
	}{
		"right":              {iotest.DataErrReader(bytes.NewReader(right)), nil},
		"a wrong byte":       {bytes.NewReader(wrong), origin.ErrWrong},
		"short":              {bytes.NewReader(right[:100]), origin.ErrWrong},
		"long":               {bytes.NewReader(append(slices.Clone(right), 0)), origin.ErrWrong},
		"broken":             {broken(right[:100]), io.ErrUnexpectedEOF},
		"wrong, then broken": {broken(wrong[:2*pieceSize]), origin.ErrWrong},
	} {
		if err := compare(test.body, file, 0, file.Size, func(int) {}); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func TestReadPieces(t *testing.T) {
	for _, test := range []struct {
		report string
		bytes  int64
		err    string
	}{
		{"2\n0\n1\n", 2*pieceSize + 5, ""},
		{"2\n1", 5, "after 1 of 3 pieces"},
		{"0\n0\n1\n", pieceSize, `"0"`},
		{"3\n", 0, `"3"`},
		{"disk full\n", 0, "disk full"},
	} {
		m := newMeter(time.Now())
		if _, err := readPieces(strings.NewReader(test.report), 2*pieceSize+5, m); m.bytes != test.bytes || !matches(err, test.err) {
			t.Errorf("%q: got %d bytes, %v", test.report, m.bytes, err)
		}
	}
}

func TestCheckPieces(t *testing.T) {
	file, right, wrong := sample(t)
	for name, test := range map[string]struct {
		saved   []byte
		offsets []int64
		want    error
	}{
		"whole":                   {right, []int64{2 * pieceSize, 0, pieceSize}, nil},
		"a wrong piece":           {wrong, []int64{0, pieceSize}, origin.ErrWrong},
		"a piece that never came": {wrong, []int64{0, 2 * pieceSize}, nil},
		"cut short":               {right[:2*pieceSize], []int64{2 * pieceSize}, origin.ErrWrong},
	} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, test.saved, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := checkPieces(path, file, test.offsets); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func TestSummarize(t *testing.T) {
	r := Report{Size: 100, Files: 2, DirectSeconds: 2, Hosts: []Host{
		{Rate: 200, Downloads: []Download{{Seconds: 8, StallSeconds: 1}, {Seconds: 2}}},
		{Rate: 200, Downloads: []Download{{Seconds: 4}, {Seconds: 6}}},
		{Rate: 10, Slow: true, Downloads: []Download{{Seconds: 40}, {Seconds: 50, StallSeconds: 3, Cancelled: true}}},
	}}
	r.summarize(origin.Stats{Requests: 7, Bytes: 250})
	if want := (Group{Hosts: 2, Rate: 200, Finished: 4, Slowest: 4, Median: 2.5, StallSeconds: 1}); r.Fast != want {
		t.Errorf("fast: %+v", r.Fast)
	}
	if want := (Group{Hosts: 1, Rate: 10, Finished: 1, Cancelled: 1, Slowest: 20, Median: 20, StallSeconds: 3}); r.Slow != want {
		t.Errorf("slow: %+v", r.Slow)
	}
	if r.StallSeconds != 3 || r.OriginCopies != 1.25 || r.OriginRequests != 7 {
		t.Errorf("got %+v", r)
	}
}
