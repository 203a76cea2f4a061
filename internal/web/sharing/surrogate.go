package sharing

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iecdn/iecdn/internal/web/httpcache"
	"github.com/iecdn/iecdn/manifest"
)

const (
	surrogateControl = "Surrogate-Control"
	accelExpires     = "X-Accel-Expires"
)

// readSurrogate turns what an origin says to Varnish, Fastly or nginx into a note. A lifetime
// is for this tier, and goes no further. A Surrogate-Control that forbids storing is for all.
func (s *shaped) readSurrogate(h manifest.Header) manifest.Header {
	if s.Site.IgnoreSurrogateHeaders || !h.Has(surrogateControl) && !h.Has(accelExpires) {
		return h
	}
	list, _ := h.Joined(surrogateControl)
	said := untargeted(list)
	control := ""
	switch d := httpcache.ParseDirectives(said); {
	case d.NoStore:
		control = "no-store"
	case d.MaxAge.Set:
		control = said
		h = withoutLifetime(h, list)
	default:
		control = s.accelControl(h)
	}
	h = h.Without(accelExpires)
	if control == "" {
		return h
	}
	return h.With(httpcache.NoteControl, control)
}

// untargeted returns the directives of Surrogate-Control that name no device. In "max-age=60+600",
// the second number is for how long a stale copy may stand in.
func untargeted(list string) string {
	var directives []string
	for member := range httpcache.Members(list) {
		if isForCaching(member) {
			directives = append(directives, strings.Replace(member, "+", ", stale-if-error=", 1))
		}
	}
	return strings.Join(directives, ", ")
}

func isForCaching(directive string) bool {
	return !strings.Contains(directive, ";") && !strings.HasPrefix(strings.ToLower(directive), "content=")
}

// withoutLifetime leaves what is for others, such as an edge that does ESI.
func withoutLifetime(h manifest.Header, list string) manifest.Header {
	others := slices.DeleteFunc(slices.Collect(httpcache.Members(list)), isForCaching)
	if len(others) == 0 {
		return h.Without(surrogateControl)
	}
	return h.With(surrogateControl, strings.Join(others, ", "))
}

// accelControl reads X-Accel-Expires: seconds from now, @ and a Unix time, or 0 for no storing.
func (s *shaped) accelControl(h manifest.Header) string {
	number, absolute := strings.CutPrefix(h.Get(accelExpires), "@")
	seconds, err := strconv.ParseInt(number, 10, 40)
	if absolute {
		seconds -= s.ResponseTime.Unix()
	}
	switch {
	case number == "off" || err == nil && seconds <= 0:
		return "no-store"
	case err != nil:
		return ""
	}
	age := httpcache.PolicyOf(s.manifestOf(s.status, h)).InitialAge
	return fmt.Sprint("max-age=", seconds+int64(age/time.Second))
}
