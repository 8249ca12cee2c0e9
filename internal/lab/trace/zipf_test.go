package trace

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func TestZipfFollowsItsLaw(t *testing.T) {
	const objects, requests = 20, 50_000
	for _, alpha := range []float64{0, 0.6, 1, 2.5, 2000} {
		trace, err := Zipf(alpha, objects, requests, 1)
		if err != nil {
			t.Fatal(err)
		}
		got := map[Object]int{}
		for i, count := range trace.Counts() {
			got[trace.Objects[i]] = count
		}
		total := 0.0
		for k := 1; k <= objects; k++ {
			total += math.Pow(float64(k), -alpha)
		}
		for k := 1; k <= objects; k++ {
			want := requests * math.Pow(float64(k), -alpha) / total
			count := got[Object{idOf([]byte("zipf:" + strconv.Itoa(k))), ZipfSize}]
			if math.Abs(float64(count)-want) > 5*math.Sqrt(want) {
				t.Errorf("alpha %v, rank %d: %d requests, want about %.0f", alpha, k, count, want)
			}
		}
	}
}

func TestZipfDependsOnTheSeedAlone(t *testing.T) {
	draw := func(seed uint64) []uint32 {
		trace, err := Load("zipf:0.8:100:500", seed)
		if err != nil {
			t.Fatal(err)
		}
		return trace.Requests
	}
	first := draw(1)
	if !slices.Equal(first, draw(1)) || slices.Equal(first, draw(2)) {
		t.Error("want the same requests for the same seed, and others for another")
	}
}

func TestBadZipfSpecsNameTheirFault(t *testing.T) {
	for spec, want := range map[string]string{
		"zipf:":                "such as",
		"zipf:1:10":            "such as",
		"zipf:0,9:10:10":       "such as",
		"zipf:-1:10:10":        "ALPHA must",
		"zipf:NaN:10:10":       "ALPHA must",
		"zipf:1:0:10":          "OBJECTS must",
		"zipf:1:2000000000:10": "OBJECTS must",
		"zipf:1:10:0":          "REQUESTS must",
		"zipf:1:10:2000000000": "REQUESTS must",
	} {
		if _, err := Load(spec, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", spec, err, want)
		}
	}
}
