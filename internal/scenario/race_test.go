//go:build race

package scenario

import "runtime"

// The race detector can crash when two threads fire a fake clock's timers at once (golang/go#78156).
// It needs no second thread to find races.
func init() { runtime.GOMAXPROCS(1) }
