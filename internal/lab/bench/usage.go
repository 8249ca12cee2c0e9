package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	// tick is the unit of CPU time in /proc, whatever the kernel's own.
	tick = 10 * time.Millisecond

	// A proxy has settled once it spends no more than idleCPU in quietSpell.
	quietSpell = time.Second
	idleCPU    = 4 * tick
)

// usage is what some processes have cost, and the memory that they hold.
type usage struct {
	cpu      time.Duration
	rss, pss int64
}

// meter reads a running total.
type meter func() (usage, error)

// sample returns what work did, and what it cost.
func (m meter) sample(work func() (tally, error)) (sample, error) {
	before, err := m()
	if err != nil {
		return sample{}, err
	}
	done, err := work()
	if err != nil {
		return sample{}, err
	}
	after, err := m()
	if err != nil {
		return sample{}, err
	}
	if after.cpu -= before.cpu; after.cpu <= 0 {
		return sample{}, errors.New("too little CPU was spent to measure; give a longer duration or trace")
	}
	return sample{done, after}, nil
}

// settle waits out the work that a proxy puts off, such as its writes to disk.
func (m meter) settle(ctx context.Context) error {
	var since time.Time
	var base usage
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		now, err := m()
		switch {
		case err != nil:
			return err
		case since.IsZero() || now.cpu-base.cpu > idleCPU:
			since, base = time.Now(), now
		case time.Since(since) >= quietSpell:
			return nil
		}
		if err := sleep(ctx, quietSpell/10); err != nil {
			return err
		}
	}
	return fmt.Errorf("still busy %v after the last request", patience)
}

// ownUsage is the CPU of this process, whose memory says nothing of a proxy's.
func ownUsage() (usage, error) {
	s, err := readStat(os.Getpid())
	return usage{cpu: s.cpu}, err
}

// familyUsage adds up some processes and all of their descendants.
func familyUsage(pids ...int) (total usage, err error) {
	children, err := readChildren()
	if err != nil {
		return total, err
	}
	var family []stat
	for _, pid := range pids {
		s, err := readStat(pid)
		if err != nil {
			return total, err
		}
		family = append(family, s)
	}
	for i := 0; i < len(family); i++ {
		s := family[i]
		family = append(family, children[s.pid]...)
		total = usage{total.cpu + s.cpu, total.rss + s.rss, total.pss + readPSS(s.pid)}
	}
	return total, nil
}

// stat is the part of /proc/PID/stat that matters here.
type stat struct {
	pid, parent int
	// cpu is user and system time, with that of children that have exited.
	cpu time.Duration
	rss int64
}

func readStat(pid int) (stat, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return stat{}, err
	}
	// The second field is a name, which may hold anything.
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	if len(fields) < 22 {
		return stat{}, fmt.Errorf("/proc/%d/stat is cut short", pid)
	}
	field := func(number int) int64 { // as proc(5) counts them
		n, _ := strconv.ParseInt(fields[number-3], 10, 64)
		return n
	}
	ticks := field(14) + field(15) + field(16) + field(17)
	return stat{pid, int(field(4)), time.Duration(ticks) * tick, field(24) * int64(os.Getpagesize())}, nil
}

// readChildren returns every process under the id of its parent.
func readChildren() (map[int][]stat, error) {
	entries, err := os.ReadDir("/proc")
	children := map[int][]stat{}
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if s, err := readStat(pid); err == nil { // or else it has just exited
			children[s.parent] = append(children[s.parent], s)
		}
	}
	return children, err
}

// readPSS returns 0 where the right to trace the process is lacking, as in many containers.
func readPSS(pid int) int64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
	_, rest, _ := strings.Cut(string(text), "\nPss:")
	var kibs int64
	_, _ = fmt.Sscan(rest, &kibs)
	return kibs * kib
}
