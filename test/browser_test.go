//go:build clients

package test

import (
	"context"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pcache/pcache/internal/nodetest"
)

// startBrowser runs a headless Chromium with a profile of its own until the
// test ends, and returns its tab. It resolves no name but localhost and reaches
// no address but loopback. An extra flag replaces the one of the same name.
func startBrowser(t testing.TB, extra ...chromedp.ExecAllocatorOption) context.Context {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatalf("install Debian's chromium: %v", err)
	}
	// Chromium's children may write to the profile for a moment after it has gone, which t.TempDir takes for a failure.
	profile, err := os.MkdirTemp("", "pcache-browser-")
	must(t, err)
	t.Cleanup(func() {
		nodetest.Eventually(t, "the browser's profile is removed", func() bool { return os.RemoveAll(profile) == nil })
	})

	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(path), chromedp.UserDataDir(profile), chromedp.DisableGPU,
		chromedp.NoSandbox, // it needs privileges that containers lack
		chromedp.StartTimeout(nodetest.Timeout),
		chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-sync", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1, EXCLUDE ::1"),
	}, extra)
	const longestTest = 100 * time.Second
	bounded, cancel := context.WithTimeout(context.Background(), longestTest)
	t.Cleanup(cancel)
	allocator, stop := chromedp.NewExecAllocator(bounded, options...)
	t.Cleanup(stop)
	tab, closeTab := chromedp.NewContext(allocator)
	t.Cleanup(closeTab)
	if err := chromedp.Do(tab, chromedp.Navigate("about:blank")); err != nil {
		t.Fatalf("starting Chromium: %v", err)
	}
	return tab
}
