package doctor

import (
	"net/http"
	"strconv"
	"time"
)

const (
	// No release is older than firstYear. A clock that has lost its battery shows
	// an earlier year, or wraps around to one after lastYear.
	firstYear, lastYear = 2026, 2069
	maxSkew             = time.Minute
	setClock            = "set the clock and keep it synchronised (on Linux, `timedatectl set-ntp true`), as freshness and certificates depend on it"
)

// reference is the time according to another machine. It is a range, because some
// caches on the way update Date, while others keep Date and add to Age.
type reference struct {
	source           string
	earliest, latest time.Time
}

// referenceOf returns nil for a response with no date.
func referenceOf(source string, header http.Header) *reference {
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		return nil
	}
	age, _ := strconv.ParseUint(header.Get("Age"), 10, 31) // a missing Age counts as zero
	return &reference{source, date, date.Add(time.Duration(age) * time.Second)}
}

func checkClock(now time.Time, other *reference) Finding {
	shown := now.UTC().Format(time.DateTime) + " UTC"
	switch {
	case now.Year() < firstYear || now.Year() > lastYear:
		return fail("%s cannot be right", shown).mend(setClock)
	case other == nil:
		return ok("%s is plausible; a response to --url gives a time to compare it with", shown)
	case other.earliest.Sub(now) > maxSkew:
		return fail("%s is %v behind %s", shown, other.earliest.Sub(now).Round(time.Second), other.source).mend(setClock)
	case now.Sub(other.latest) > maxSkew:
		return fail("%s is %v ahead of %s", shown, now.Sub(other.latest).Round(time.Second), other.source).mend(setClock)
	}
	return ok("%s agrees with %s", shown, other.source)
}
