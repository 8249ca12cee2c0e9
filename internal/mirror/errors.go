package mirror

import (
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/pcache/pcache/internal/cache"
)

// Error is a refusal or a failure of the mirror's own. It never quotes a token, a password or a link.
type Error struct {
	Status  int
	Explain string
	// Setting names what an operator could change to allow the request, if anything.
	Setting string
	down    bool
}

func (e *Error) Error() string { return e.Explain }

// Is lets a token server's 5xx count as an origin that is down.
func (e *Error) Is(target error) bool { return e.down && target == cache.ErrOriginDown }

func failure(status int, format string, args ...any) error {
	return &Error{Status: status, Explain: fmt.Sprintf(format, args...)}
}

func forbidden(setting, format string, args ...any) error {
	return &Error{Status: http.StatusForbidden, Explain: fmt.Sprintf(format, args...), Setting: setting}
}

// HopError is a failure to reach a server that a registry named.
type HopError struct {
	Host string
	Err  error
}

func (e *HopError) Error() string { return e.Err.Error() }
func (e *HopError) Unwrap() error { return e.Err }

// ErrorBody returns a message in the form that the OCI distribution specification gives errors, and that runtimes print.
func ErrorBody(status int, message string) string {
	type entry struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	code := "UNKNOWN"
	switch status {
	case http.StatusBadRequest, http.StatusMethodNotAllowed:
		code = "UNSUPPORTED"
	case http.StatusForbidden:
		code = "DENIED"
	case http.StatusNotFound:
		code = "NAME_UNKNOWN"
	case http.StatusTooManyRequests:
		code = "TOOMANYREQUESTS"
	}
	body, _ := json.Marshal(map[string][]entry{"errors": {{code, "PCache: " + message}}}) // strings always encode
	return string(body) + "\n"
}
