//go:build !unix

package openfiles

import "math"

// Limit returns a number out of reach, as this system has no such limit.
func Limit() int { return math.MaxInt32 }
