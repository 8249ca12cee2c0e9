//go:build !linux

package swarm

import "errors"

func inNamespace[T any](string, func() (T, error)) (none T, _ error) {
	return none, errors.ErrUnsupported
}
