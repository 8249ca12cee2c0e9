package replay

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestProxiesFollowAName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answers := [][]string{{"192.0.2.2", "192.0.2.1"}, nil, {"2001:db8::1", "192.0.2.2"}}
		var p Proxies
		err := p.Follow(t.Context(), "node:3128", func(context.Context, string) (addrs []string, _ error) {
			if addrs, answers = answers[0], answers[1:]; addrs == nil {
				return nil, errors.New("no answer")
			}
			return addrs, nil
		})
		if err != nil {
			t.Fatal(err)
		}
		for i, want := range [][]string{{"192.0.2.1:3128", "192.0.2.2:3128"}, {"192.0.2.1:3128", "192.0.2.2:3128"}, {"192.0.2.2:3128", "[2001:db8::1]:3128"}} {
			time.Sleep(time.Duration(min(i, 1)) * followEvery)
			if synctest.Wait(); !slices.Equal(p.Addrs(), want) {
				t.Errorf("answer %d: got %v", i, p.Addrs())
			}
		}
	})
}
