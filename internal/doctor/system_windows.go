package doctor

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

const (
	errPortInUse = windows.WSAEADDRINUSE
	hasModes     = false
)

func ownerOf(fs.FileInfo) string { return "" }

func whoListens(string) string { return "`netstat -abno`" }
