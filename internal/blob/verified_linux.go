package blob

import (
	"os"
	"syscall"
	"time"
)

func fingerprintOf(file *os.File) fingerprint {
	now := time.Now()
	info, err := file.Stat()
	if err != nil {
		return fingerprint{}
	}
	return fingerprint{size: info.Size(), changed: time.Unix(info.Sys().(*syscall.Stat_t).Ctim.Unix()), at: now}
}
