package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
)

const (
	// MaxPurge is the most URLs, prefixes and tags in one request.
	MaxPurge     = 10_000
	maxPurgeBody = 8 << 20
)

// PurgeRequest is the body of POST /purge.
type PurgeRequest struct {
	URLs     []string `json:"urls,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Tags     []string `json:"tags,omitempty"`
	// Soft marks objects as stale, instead of removing them.
	Soft bool `json:"soft,omitempty"`
}

// servePurge answers 200 if no node is pending, and 202 if some are.
func servePurge(subject Subject) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		entries, err := readPurge(http.MaxBytesReader(w, r.Body, maxPurgeBody), subject.Sites())
		if err != nil {
			fail(w, http.StatusBadRequest, err)
			return
		}
		switch result, err := subject.Purge(r.Context(), entries); {
		case err != nil:
			fail(w, http.StatusServiceUnavailable, err)
		case len(result.Pending) > 0:
			reply(w, http.StatusAccepted, result)
		default:
			reply(w, http.StatusOK, result)
		}
	}
}

func readPurge(body io.Reader, sites site.Table) ([]purge.Entry, error) {
	raw, err := io.ReadAll(body)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode("body", raw)
	if err != nil {
		return nil, err
	}
	var req PurgeRequest
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&req)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return nil, fmt.Errorf("%s: expected %s, but found %s", wrong.Field, wrong.Type, wrong.Value)
	} else if err != nil {
		return nil, fmt.Errorf(`expected JSON such as {"urls": [], "prefixes": [], "tags": []}: %w`, err)
	} else if decoder.More() {
		return nil, errors.New("more follows the JSON object")
	}
	return req.entries(sites)
}

func (req *PurgeRequest) entries(sites site.Table) (entries []purge.Entry, err error) {
	mode := purge.Hard
	if req.Soft {
		mode = purge.Soft
	}
	for _, list := range []struct {
		field  string
		kind   purge.Kind
		values []string
	}{{"urls", purge.URL, req.URLs}, {"prefixes", purge.Prefix, req.Prefixes}, {"tags", purge.Tag, req.Tags}} {
		for i, text := range list.values {
			values, err := matching(list.kind, strings.TrimSpace(text), sites)
			if err != nil {
				return nil, fmt.Errorf("%s[%d]: %w", list.field, i, err)
			}
			for _, value := range values {
				entries = append(entries, purge.Entry{Mode: mode, Kind: list.kind, Value: value})
			}
		}
	}
	if items := len(req.URLs) + len(req.Prefixes) + len(req.Tags); items == 0 || items > MaxPurge {
		return nil, fmt.Errorf("urls, prefixes and tags must hold 1 to %d items together, not %d", MaxPurge, items)
	}
	return entries, nil
}

// matching returns the values that match what the operator named.
func matching(kind purge.Kind, text string, sites site.Table) ([]string, error) {
	switch {
	case text == "":
		return nil, errors.New("must not be empty")
	case len(text) > purge.MaxValue:
		return nil, fmt.Errorf("is longer than %d bytes", purge.MaxValue)
	case kind == purge.Tag && strings.ContainsFunc(text, purge.IsTagSeparator):
		return nil, fmt.Errorf("%q holds a space or comma, which separate tags", text)
	case kind == purge.Tag:
		return []string{text}, nil
	}
	_, host, target, ok := message.SplitURL(text)
	switch {
	case !ok:
		return nil, fmt.Errorf("%.200q is not a URL such as https://example.com/path", text)
	case kind == purge.Prefix && strings.HasSuffix(target, "*"):
		return nil, fmt.Errorf("%.200q ends in *, which is no wildcard; leave it out", text)
	case kind == purge.Prefix:
		return sites.Prefixes(host, target), nil
	}
	return sites.Keys(host, target), nil
}

func serveRecover(subject Subject) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := subject.Recover(r.Context()); err != nil {
			fail(w, http.StatusConflict, err)
			return
		}
		reply(w, http.StatusOK, struct{}{})
	}
}
