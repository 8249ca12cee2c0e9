package cluster

import (
	"maps"
	"reflect"
	"strings"
	"testing"
)

func TestParseAndSelect(t *testing.T) {
	got, err := parseMetrics(strings.NewReader(`# TYPE hops histogram
hops_bucket{le="+Inf"} 4
hops_sum 6
hops_count 4
# TYPE bytes_total counter
bytes_total{kind="object",direction="sent"} 1e3
bytes_total{kind="control",direction="sent"} 20
bytes_total{kind="object",direction="received"} 300
bytes_total_other{subkind="object"} 7
`))
	want := Metrics{
		`hops_bucket{le="+Inf"}`: 4, "hops_sum": 6, "hops_count": 4,
		`bytes_total{direction="sent",kind="object"}`:     1000,
		`bytes_total{direction="sent",kind="control"}`:    20,
		`bytes_total{direction="received",kind="object"}`: 300,
		`bytes_total_other{subkind="object"}`:             7,
	}
	if err != nil || !maps.Equal(got, want) {
		t.Fatalf("got %v, %v", got, err)
	}
	for want, sum := range map[float64]float64{
		1320: got.Sum("bytes_total"),
		1300: got.Sum("bytes_total", `kind="object"`),
		1000: got.Sum("bytes_total", `kind="object"`, `direction="sent"`),
		6:    got.Sum("hops_sum"),
		0:    got.Sum("bytes_total_other", `kind="object"`),
	} {
		if sum != want {
			t.Errorf("got %v, want %v", sum, want)
		}
	}
	if by := got.By("kind", "bytes_total", `direction="sent"`); !maps.Equal(by, map[string]float64{"object": 1000, "control": 20}) {
		t.Errorf("by kind: %v", by)
	}
}

func TestSince(t *testing.T) {
	got := Metrics{"grew": 5, "new": 2, "reset": 1}.Since(Metrics{"grew": 3, "reset": 9, "gone": 4})
	if want := (Metrics{"grew": 2, "new": 2, "reset": 1}); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMeasure(t *testing.T) {
	const (
		home, replica = `pcache_answered_total{role="home"}`, `pcache_answered_total{role="replica"}`
		hops, lookups = "pcache_lookup_hops_sum", "pcache_lookup_hops_count"
		held, misses  = `pcache_store_objects{role="replica"}`, `pcache_requests_total{result="miss"}`
	)
	busy, calm, idle := run{node: 0}, run{node: 1}, run{node: 2}
	got := measure(
		snapshot{busy: {misses: 5}},
		snapshot{busy: {home: 10, hops: 100, lookups: 10, held: 9}, calm: {home: 500}},
		snapshot{
			busy: {home: 30, replica: 10, hops: 110, lookups: 20, held: 2, misses: 12},
			calm: {home: 510, hops: 20, lookups: 10, held: 1, `pcache_store_objects{role="home"}`: 50},
			idle: {`pcache_peer_bytes_total{direction="sent",kind="control"}`: 8, `pcache_peer_bytes_total{direction="received",kind="control"}`: 9},
		},
	)
	if got.ByChance < 1.1 || got.ByChance > 1.35 { // 40 answers on three nodes
		t.Errorf("by chance: %v", got.ByChance)
	}
	want := Report{
		ByChance: got.ByChance,
		Nodes:    3, MeanHops: 1.5, MaxOverMean: 2.25, Replicas: 3,
		RequestsByResult: map[string]float64{"miss": 7},
		AnswersByRole:    map[string]float64{"home": 540, "replica": 10},
		PeerBytesByKind:  map[string]float64{"control": 8},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if none := measure(nil, nil, snapshot{idle: {}}); none.MeanHops != 0 || none.MaxOverMean != 0 {
		t.Errorf("without traffic: %+v", none)
	}
}

func TestUnsettled(t *testing.T) {
	for _, c := range []struct {
		name        string
		before, now []Status
		settled     bool
	}{
		{"steady", []Status{{1, 1}, {1, 2}}, []Status{{1, 2}, {1, 2.2}}, true},
		{"alone", []Status{{0, 1}}, []Status{{0, 1}}, true},
		{"first poll", nil, []Status{{1, 2}, {1, 2}}, false},
		{"peers changing", []Status{{0, 2}, {1, 2}}, []Status{{1, 2}, {1, 2}}, false},
		{"estimate low", []Status{{1, 2}, {1, 1}}, []Status{{1, 2}, {1, 1}}, false},
		{"estimate high", []Status{{1, 3}, {1, 2}}, []Status{{1, 3}, {1, 2}}, false},
	} {
		if err := unsettled(c.before, c.now); (err == nil) != c.settled {
			t.Errorf("%s: got %v", c.name, err)
		}
	}
}
