//go:build unix

package blob

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// A limit on the size of files binds root too, and the whole process, so this runs in a child.
func TestWriteThatFailsMidwayCostsOnlyCaching(t *testing.T) {
	const inChild = "PCACHE_TEST_CHILD"
	if os.Getenv(inChild) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	defer func() { must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual)) }()
	for _, limit := range []syscall.Rlimit{{Cur: 0}, {Cur: 500}, {Cur: 2*blockSize + 7}, {Cur: large}, {Cur: bodyOffset + large + 10}} {
		limit.Max = usual.Max
		must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
		synctest.Test(t, func(t *testing.T) {
			s := open(t, 16<<20, 64<<20)
			for i, c := range []struct{ announced, size int64 }{{1000, 1000}, {large, large}, {UnknownSize, large}, {2 << 20, 2 << 20}} {
				time.Sleep(2 * retryAfter)
				wantServed(t, s, newLabel(fmt.Sprint(i), c.announced), c.size)
				synctest.Wait()
				must(t, audit(s))
			}
			if files := filesOf(s); len(files) > 1 {
				t.Errorf("a limit of %d bytes left %v", limit.Cur, files)
			}
		})
	}
}
