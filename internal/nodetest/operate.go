package nodetest

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/admin"
)

// These call the routes behind an operator's commands.

func ask[T any](n *Node, method, route string, query url.Values) (answer T) {
	n.t.Helper()
	askAdmin(n.t, n.AdminAddr().String(), method, "/api/v1/"+route+"?"+query.Encode(), func(body io.Reader) (err error) {
		for lines := json.NewDecoder(body); lines.More() && err == nil; {
			answer = *new(T)
			err = lines.Decode(&answer)
		}
		return err
	})
	return answer
}

// List joins all the pages of objects that a query, such as "prefix=a.test/&limit=5", selects.
func (n *Node) List(query string) (all admin.Objects, pages int) {
	n.t.Helper()
	values, err := url.ParseQuery(query)
	if err != nil {
		n.t.Fatal(err)
	}
	for all.Next = "0"; all.Next != ""; pages++ {
		values.Set("from", all.Next)
		page := ask[admin.Objects](n, http.MethodGet, "objects", values)
		all.Objects, all.Paged = append(all.Objects, page.Objects...), page.Paged
	}
	return all, pages
}

// Members returns one page of the members.
func (n *Node) Members(from, limit string) admin.Members {
	return ask[admin.Members](n, http.MethodGet, "members", url.Values{"from": {from}, "limit": {limit}})
}

// Traffic returns the cluster's totals.
func (n *Node) Traffic() admin.Traffic { return ask[admin.Traffic](n, http.MethodGet, "traffic", nil) }

// PurgePrefix purges the URLs that start so.
func (n *Node) PurgePrefix(prefix string) admin.PrefixPurged {
	return ask[admin.PrefixPurged](n, http.MethodDelete, "objects", url.Values{"prefix": {prefix}})
}

// Warm returns the last report on a target. The platform may be empty.
func (n *Node) Warm(target, platform string, pin bool) admin.Warming {
	return ask[admin.Warming](n, http.MethodPost, "warm", url.Values{"target": {target}, "platform": {platform}, "pin": {strconv.FormatBool(pin)}})
}

// Unpin ends a target's pins.
func (n *Node) Unpin(target string) admin.Unpinned {
	return ask[admin.Unpinned](n, http.MethodDelete, "pin", url.Values{"target": {target}})
}

// Change reloads the node with other settings.
func (n *Node) Change(options ...Option) {
	n.t.Helper()
	for _, option := range options {
		option(&n.Config)
	}
	if err := n.Reload(n.Config); err != nil {
		n.t.Fatal(err)
	}
}

// Sized returns a handler whose URLs end in their bodies' size, as in /a/1024. The bodies are fresh for an hour, and have a strong ETag.
func Sized() http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		AddFields(w.Header(), "Cache-Control: max-age=3600", `Etag: "1"`, "Content-Type: application/octet-stream")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(SizedBody(r.URL.Path)))
	}
}

// SizedBody returns what Sized sends for a path.
func SizedBody(urlPath string) string {
	size, _ := strconv.Atoi(path.Base(urlPath)) // any other path has an empty body
	return strings.Repeat(urlPath, size/len(urlPath)+1)[:size]
}
