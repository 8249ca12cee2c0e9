package trace

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
)

const (
	// ZipfSize is the size of every Zipf object, so that all cost the same.
	ZipfSize = 8 << 10
	// MaxZipfObjects bounds the table that Zipf draws from.
	MaxZipfObjects = 50_000_000

	zipfPrefix = "zipf:"
	// zipfStream keeps these draws independent of others made from the same seed.
	zipfStream = 0x7a697066
)

// Zipf draws independent requests, for the object of rank k in proportion to
// 1/k^alpha. An object's ID depends on its rank alone, and objects that are
// never drawn are left out.
func Zipf(alpha float64, objects, requests int, seed uint64) (*Trace, error) {
	switch {
	case alpha < 0 || math.IsNaN(alpha) || math.IsInf(alpha, 0):
		return nil, errors.New("ALPHA must be a number, 0 or more")
	case objects < 1 || objects > MaxZipfObjects:
		return nil, fmt.Errorf("OBJECTS must be from 1 to %d", MaxZipfObjects)
	case requests < 1 || requests > MaxRequests:
		return nil, fmt.Errorf("REQUESTS must be from 1 to %d", MaxRequests)
	}

	// rand.Zipf needs alpha > 1, and the web's is usually below that.
	cumulative := make([]float64, objects)
	total := 0.0
	for k := range cumulative {
		total += math.Pow(float64(k+1), -alpha)
		cumulative[k] = total
	}

	random := rand.New(rand.NewPCG(seed, zipfStream))
	t := &Trace{Format: "zipf", Requests: make([]uint32, requests)}
	position := make([]uint32, objects) // in t.Objects, from 1; 0 until first drawn
	for i := range t.Requests {
		k, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		if position[k] == 0 {
			t.Objects = append(t.Objects, Object{idOf([]byte(zipfPrefix + strconv.Itoa(k+1))), ZipfSize})
			position[k] = uint32(len(t.Objects))
		}
		t.Requests[i] = position[k] - 1
	}
	return t, nil
}

func parseZipf(spec string, seed uint64) (*Trace, error) {
	const usage = "%s: write zipf:ALPHA:OBJECTS:REQUESTS, such as zipf:0.9:1000:20000"
	parts := strings.Split(spec, ":")
	if len(parts) != 4 {
		return nil, fmt.Errorf(usage, spec)
	}
	alpha, errAlpha := strconv.ParseFloat(parts[1], 64)
	objects, errObjects := strconv.Atoi(parts[2])
	requests, errRequests := strconv.Atoi(parts[3])
	if errAlpha != nil || errObjects != nil || errRequests != nil {
		return nil, fmt.Errorf(usage, spec)
	}
	t, err := Zipf(alpha, objects, requests, seed)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", spec, err)
	}
	return t, nil
}
