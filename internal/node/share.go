package node

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pcache/pcache/internal/atomicfile"
	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/placement"
)

// share is the file that remembers by which weights a node was given what it holds. Other nodes look there for what was once its share.
type share struct {
	Version  int     `json:"version"`
	Lowest   float64 `json:"lowest_weight"`
	Highest  float64 `json:"highest_weight"`
	Upgraded bool    `json:"upgraded"`
}

// weight returns the setting, or else the store's size in GiB.
func (cfg *Config) weight() float64 {
	if cfg.Weight != nil {
		return *cfg.Weight
	} else if cfg.Disk > 0 {
		return float64(cfg.Disk) / (1 << 30)
	}
	return float64(max(cfg.Memory, 1)) / (1 << 30)
}

// loadProfile returns what the node tells the others of itself, and saves what a later start must know.
func loadProfile(cfg *Config, blobs *blob.Store) placement.Profile {
	path, weight := filepath.Join(cfg.Dir, "share.json"), cfg.weight()
	var saved share
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &saved)
	}
	now := share{1, min(weight, saved.Lowest), max(weight, saved.Highest), saved.Upgraded}
	if err != nil || now.Lowest < 0 || now.Highest > placement.MaxWeight {
		now = share{Version: 1, Lowest: weight, Highest: weight}
		blobs.Each(func(blob.Held) { now.Upgraded = true }) // the release that knows no weights wrote no such file
	}
	if now != saved {
		text, _ = json.Marshal(now) // it has no value that could fail
		if err := atomicfile.Write(path, text, true); err != nil && !errors.Is(err, fs.ErrPermission) {
			cfg.Log.Warn("cannot save the node's weight; if it changes, some objects may be fetched again", "error", err)
		}
	}
	return placement.Profile{Weight: weight, Lowest: now.Lowest, Highest: now.Highest, Upgraded: now.Upgraded, Room: blobs.Room()}
}
