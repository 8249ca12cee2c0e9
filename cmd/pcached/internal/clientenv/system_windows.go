package clientenv

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

// systemRoots adds Mozilla's roots to the store's, as Windows fetches a public root only when it first needs it.
func systemRoots() rootSet {
	roots := rootSet{}
	roots.addMozilla()
	store, err := windows.CertOpenSystemStore(0, windows.StringToUTF16Ptr("ROOT"))
	if err != nil {
		return roots
	}
	defer windows.CertCloseStore(store, 0) //nolint:errcheck // it was only read
	var entry *windows.CertContext
	for {
		if entry, err = windows.CertEnumCertificatesInStore(store, entry); err != nil {
			return roots
		}
		roots.add(unsafe.Slice(entry.EncodedCert, entry.Length))
	}
}

// checkPrivate relies on Windows, which keeps other users out of %LocalAppData%.
func checkPrivate(string, bool) error { return nil }
