package workload

import (
	"fmt"
	"slices"
	"strings"
)

// field is one thing that a log may tell of a request.
type field int

const (
	fieldTime field = iota
	fieldDate
	fieldClient
	fieldMethod
	fieldHost
	fieldURL
	fieldQuery
	fieldRequest // method, URL and version in one
	fieldStatus
	fieldBytes
	fieldRange
	fieldRangeStart
	fieldRangeEnd
	fieldCache
	fieldCount
)

// knownNames lists what logs call each field, in lower case. The first name is our
// own, and of several in one line the earliest in the list counts.
func knownNames() [fieldCount]string {
	return [fieldCount]string{
		fieldTime: "time timestamp ts msec edgestarttimestamp time_iso8601 time_local @timestamp datetime " +
			"timestamp(ms)",
		fieldDate:   "date",
		fieldClient: "client ip clientip client_ip c-ip request.client_ip request.remote_ip remote_addr remote_ip",
		fieldMethod: "method cs-method request_method request.method clientrequestmethod",
		fieldHost: "host cacheidentifier x-host-header cs-host cs(host) http_host request.host " +
			"clientrequesthost server_name s-sitename",
		fieldURL: "url request_uri request.uri clientrequesturi cs-uri cs-uri-stem uri path object " +
			"clientrequestpath",
		fieldQuery:   "query cs-uri-query args query_string",
		fieldRequest: "request",
		fieldStatus:  "status sc-status edgeresponsestatus status_code",
		fieldBytes: "bytes body_bytes_sent size edgeresponsebodybytes sc-content-len sc-bytes edgeresponsebytes " +
			"bytes_sent",
		fieldRange: "range sent_http_content_range resp_headers.content-range responseheaders.content-range " +
			"sc(content-range) content_range http_range request.headers.range requestheaders.range cs(range)",
		fieldRangeStart: "range-start sc-range-start",
		fieldRangeEnd:   "range-end sc-range-end",
		fieldCache:      "cache",
	}
}

// meaning is the field that a name stands for. A lower rank wins.
type meaning struct {
	field field
	rank  int
}

// vocabulary finds the meanings of names.
type vocabulary struct {
	names map[string]meaning
	// parents are the JSON objects that hold a known name.
	parents map[string]bool
}

// newVocabulary adds the user's names, by our own name of each field, to the known ones.
func newVocabulary(chosen map[string]string) (vocabulary, error) {
	v := vocabulary{names: make(map[string]meaning), parents: make(map[string]bool)}
	var own []string
	for f, names := range knownNames() {
		list := strings.Fields(names)
		own = append(own, list[0])
		if _, replaced := chosen[list[0]]; replaced {
			continue
		}
		for rank, name := range list {
			v.add(name, meaning{field(f), rank + 1})
		}
	}
	for ours, theirs := range chosen {
		f := slices.Index(own, ours)
		if f < 0 {
			return v, fmt.Errorf("--log-field: %q is not one of %s", ours, strings.Join(own, ", "))
		}
		v.add(strings.ToLower(theirs), meaning{field(f), 1})
	}
	return v, nil
}

func (v vocabulary) add(name string, m meaning) {
	v.names[name] = m
	for at := range name {
		if name[at] == '.' {
			v.parents[name[:at]] = true
		}
	}
}

// row is the text of one line's fields.
type row struct {
	text [fieldCount]string
	// rank is zero for a field that the line lacks.
	rank [fieldCount]int
	// guessed says that the line's layout is not a standard one.
	guessed bool
}

func (r *row) has(f field) bool { return r.rank[f] != 0 }

// set keeps the best of the values that a line has for a field. A dash stands for none.
func (r *row) set(m meaning, text string) {
	if text == "-" {
		text = ""
	}
	better := !r.has(m.field) || text != "" && (r.text[m.field] == "" || m.rank < r.rank[m.field])
	if better {
		r.text[m.field] = text
		r.rank[m.field] = m.rank
	}
}

func (r *row) put(f field, text string) { r.set(meaning{f, 1}, text) }

// lacks returns our name of a field without which a row is no request, or "".
func (r *row) lacks() string {
	switch {
	case !r.has(fieldURL) && !r.has(fieldRequest):
		return "url"
	case !r.has(fieldTime) && !r.has(fieldDate):
		return "time"
	case !r.has(fieldBytes):
		return "bytes"
	}
	return ""
}

func errNoField(name string) error {
	return fmt.Errorf("no field is known to hold the %s; log it, or name it with --log-field %s=NAME", name, name)
}
