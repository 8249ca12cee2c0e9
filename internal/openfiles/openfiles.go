// Package openfiles deals with the system's limit on open files, which counts sockets too.
package openfiles

import (
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
)

// Exhausted reports whether an error comes from the limit.
func Exhausted(err error) bool {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return strings.Contains(lookup.Err, syscall.EMFILE.Error()) // the resolver keeps only the text
	}
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// reserveSize allows for the descriptors that other goroutines take as soon as they are freed.
const reserveSize = 16

// Reserve holds a few descriptors back. Without one, a connection cannot even
// be accepted to be refused, and its client hangs. The zero value is empty.
type Reserve struct {
	mu     sync.Mutex
	files  []*os.File
	closed bool
}

// Fill reports false if there are too few descriptors to make the reserve whole.
func (r *Reserve) Fill() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.files) < reserveSize && !r.closed {
		file, err := os.Open(os.DevNull)
		if err != nil {
			return !Exhausted(err)
		}
		r.files = append(r.files, file)
	}
	return true
}

// Spend frees one descriptor, and reports false if none is left.
func (r *Reserve) Spend() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := len(r.files) - 1
	if last < 0 {
		return false
	}
	_ = r.files[last].Close() // it was never written
	r.files = r.files[:last]
	return true
}

// Close empties the reserve for good.
func (r *Reserve) Close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for r.Spend() {
	}
}
