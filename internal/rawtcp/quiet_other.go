//go:build !linux

package rawtcp

// CanPeek says that Quiet works on this system.
const CanPeek = false

// Quiet cannot tell, and so vouches for no connection.
func (*Socket) Quiet() bool { return false }
