// Package origin is a web server of made-up objects.
//
// An object's URL says all there is to know about it, so the server stores
// nothing and a client can check every byte without asking:
//
//	/o/NAME/SIZE[?max-age=SECONDS]
package origin

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const (
	// MaxSize is the largest object, 1 TiB.
	MaxSize = 1 << 40
	// DefaultMaxAge outlasts any experiment.
	DefaultMaxAge = 365 * 24 * time.Hour
	// AlwaysStale is the MaxAge that asks for max-age=0.
	AlwaysStale time.Duration = -1
	// WeakPrefix begins the name of an object whose ETag is weak, so that it is never stored in pieces.
	WeakPrefix = "weak-"

	objectPrefix = "/o/"
)

// Object describes a made-up object. Its bytes depend on all three fields.
type Object struct {
	// Name is one path segment.
	Name string
	Size int64
	// MaxAge counts in whole seconds; zero means DefaultMaxAge.
	MaxAge time.Duration
}

// URL returns where the origin at base, such as "http://origin:8080", serves o.
func (o Object) URL(base string) string {
	u := base + objectPrefix + url.PathEscape(o.Name) + "/" + strconv.FormatInt(o.Size, 10)
	if o.MaxAge != 0 {
		u += "?max-age=" + o.maxAgeSeconds()
	}
	return u
}

func (o Object) maxAgeSeconds() string {
	age := o.MaxAge
	if age == 0 {
		age = DefaultMaxAge
	}
	return strconv.FormatInt(int64(max(age, 0)/time.Second), 10)
}

// parseObject is the inverse of Object.URL.
func parseObject(name, size, query string) (Object, error) {
	n, err := strconv.ParseUint(size, 10, 63)
	if err != nil || n > MaxSize {
		return Object{}, fmt.Errorf("SIZE must be a number of bytes, at most %d", int64(MaxSize))
	}
	o := Object{Name: name, Size: int64(n)}
	if query == "" {
		return o, nil
	}
	age, ok := strings.CutPrefix(query, "max-age=")
	seconds, err := strconv.ParseUint(age, 10, 31)
	if !ok || err != nil {
		return Object{}, errors.New("the only query is max-age=SECONDS, below 2^31")
	}
	if o.MaxAge = time.Duration(seconds) * time.Second; seconds == 0 {
		o.MaxAge = AlwaysStale
	}
	return o, nil
}
