//go:build !linux

package store

import "errors"

func syncFilesystem(string) error { return errors.ErrUnsupported }
