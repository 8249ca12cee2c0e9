//go:build !linux

package blob

import "os"

// Only Linux can send a file unread, so elsewhere none counts as verified.
func fingerprintOf(*os.File) fingerprint { return fingerprint{} }
