package admin

import (
	"errors"
	"io/fs"
	"net/http"
)

// certificate serves the CA's certificate. It needs no guard, as the certificate is not secret.
func (s *server) certificate(w http.ResponseWriter, _ *http.Request) {
	text, err := s.CA()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		refuse(w, http.StatusNotFound, "it intercepts nothing, so it has no CA; start it with --intercept")
	case err != nil: // the error is not shown, as it names the node's folder
		refuse(w, http.StatusInternalServerError, "it cannot read its CA; `pcached ca --dir DIR` on its machine says why")
	default:
		w.Header().Set("Content-Type", "application/x-pem-file")
		_, _ = w.Write(text) // the caller may have left
	}
}
