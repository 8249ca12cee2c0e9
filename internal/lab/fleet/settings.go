package fleet

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/pcache/pcache/internal/atomicfile"
)

// WriteEnv gives the project's .env the settings that it lacks: a new secret
// and admin token, and what lets a plain compose command find the cluster.
func (p *Project) WriteEnv(prometheusImage string) error {
	path := filepath.Join(p.Dir, ".env")
	content, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // never fails
	var added string
	for _, setting := range [][2]string{
		{"COMPOSE_PROJECT_NAME", p.Name},
		{"PCACHE_SECRET", fmt.Sprintf("%x", secret)},
		{"PCACHE_ADMIN_TOKEN", rand.Text()},
		{"PROMETHEUS_IMAGE", prometheusImage},
	} {
		if !regexp.MustCompile(`(?m)^[\x{feff}\s]*(export\s+)?` + setting[0] + `\s*=`).Match(content) {
			added += setting[0] + "=" + setting[1] + "\n"
		}
	}
	if added == "" {
		return nil
	}
	if len(content) > 0 && !strings.HasSuffix(string(content), "\n") {
		added = "\n" + added
	}
	return atomicfile.Write(path, append(content, added...), true)
}

// UseTrace gives the light load a Zipf workload or a file.
func (p *Project) UseTrace(trace string) error {
	if strings.HasPrefix(trace, "zipf:") {
		p.Env = append(p.Env, "LOAD_TRACE="+trace)
		return nil
	}
	info, err := os.Stat(trace)
	if err != nil {
		return err
	}
	if info.Mode().Perm()&0o004 == 0 {
		return fmt.Errorf("the load runs as another user, who cannot read %s; give it a copy that all may read", trace)
	}
	path, err := filepath.Abs(trace)
	p.Env = append(p.Env, "LOAD_TRACE=/trace", "LOAD_FILE="+path)
	return err
}
