package origin

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAnOriginIsTunnelledForTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := NewClient(Config{})
		defer c.Close()
		c.needCertificate.add("Example.org:443")
		time.Sleep(10*time.Minute - time.Second)
		if !c.NeedsCertificate("example.ORG:443") || c.NeedsCertificate("example.org:8443") {
			t.Error("it is not that host and port alone")
		}
		if time.Sleep(2 * time.Second); c.NeedsCertificate("example.org:443") {
			t.Error("it is never tried again")
		}
	})
}
