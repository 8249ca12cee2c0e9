package doctor

import (
	"context"
	"os"
	"path/filepath"
)

// This file checks the individual files that the settings name.

func (e *exam) checkSecret(context.Context) []Finding {
	switch {
	case e.Node.Secrets == nil:
		return []Finding{ok("none, so the node works alone and opens no peer port")}
	case e.SecretFile == "":
		return []Finding{ok("valid, from PCACHE_SECRET")}
	}
	if info, err := os.Stat(e.SecretFile); err == nil && hasModes && info.Mode().IsRegular() && info.Mode().Perm()&0o006 != 0 {
		return []Finding{fail("valid, but every user may read or change %s (mode %04o)", e.SecretFile, info.Mode().Perm()).
			mend("chmod o-rw %s; if others may have read it, give the cluster a new one from `pcached secret`", e.SecretFile)}
	}
	return []Finding{ok("valid, from %s", e.SecretFile)}
}

func (e *exam) checkAccessLog(context.Context) []Finding {
	path := e.Node.AccessLog
	if path == "" || path == "-" {
		return nil
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		err = tryWriting(filepath.Dir(path))
	case info.Mode().IsRegular(), info.IsDir(): // opening a pipe would wake its reader
		var file *os.File
		if file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0); err == nil {
			err = file.Close()
		}
	}
	if err != nil {
		return []Finding{fail("cannot write to %s: %v", path, cause(err)).mend("give --access-log a file in a folder that the node's user may write to")}
	}
	return []Finding{ok("%s is writable", path)}
}
