package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/iecdn/iecdn/internal/ops/trace"
	"github.com/iecdn/iecdn/internal/web/message"
)

// TraceRequest is the body of POST /trace.
type TraceRequest struct {
	URL string `json:"url"`
	// Headers are lines such as "Accept-Encoding: gzip".
	Headers []string `json:"headers,omitempty"`
}

// TraceReply is the answer, and Text what "iecdn trace" prints of it.
type TraceReply struct {
	*trace.Report
	Text string `json:"text,omitempty"`
}

func serveTrace(subject Subject) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var req TraceRequest
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, message.MaxTarget+message.MaxHeader)).
			Decode(&req); err != nil {
			fail(w, http.StatusBadRequest, fmt.Errorf(`expected JSON such as {"url": "https://example.com/"}: %w`, err))
			return
		}
		header, err := message.ParseFields(strings.Join(req.Headers, "\n"))
		var report *trace.Report
		if err == nil {
			report, err = subject.Trace(r.Context(), strings.TrimSpace(req.URL), header)
		}
		if err != nil {
			fail(w, http.StatusBadRequest, err)
			return
		}
		reply(w, http.StatusOK, TraceReply{report, report.Text()})
	}
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client may be gone
}

// Failure is the body of every error from a route that speaks JSON.
type Failure struct {
	Error string `json:"error"`
}

func fail(w http.ResponseWriter, status int, err error) { reply(w, status, Failure{err.Error()}) }
