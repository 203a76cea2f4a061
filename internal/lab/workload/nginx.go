package workload

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// lanCacheFormat is the layout of LanCache's log. Its first word stands for all hosts that share their objects.
const lanCacheFormat = `[$cacheidentifier] $remote_addr / $forwarded - $remote_user [$time_local] "$request" $status ` +
	`$body_bytes_sent "$referer" "$agent" "$cache_status" "$upstream" "$http_range"`

// slot is a variable of a log_format, and the text that follows it.
type slot struct {
	meaning
	then string
}

// nginx returns the format that an nginx log_format describes. A line may stop after the fields that are needed.
func (v vocabulary) nginx(layout string) (format, error) {
	layout = unquoted(layout)
	variables := regexp.MustCompile(`\$(?:(\w+)|\{(\w+)\})`)
	texts := variables.Split(layout, -1)
	var slots []slot
	var columns table
	for i, names := range variables.FindAllStringSubmatch(layout, -1) {
		name := strings.ToLower(names[1] + names[2])
		if texts[i+1] == "" && i+2 < len(texts) && !joinsTarget(name) {
			return nil, fmt.Errorf("--log-format: nothing tells where $%s ends", name)
		}
		slots = append(slots, slot{v.names[name], texts[i+1]})
		columns = append(columns, v.names[name])
	}
	if name := columns.lacks(); name != "" {
		return nil, fmt.Errorf("--log-format: %w", errNoField(name))
	}
	return func(line string, into *row) error {
		rest, begins := strings.CutPrefix(line, texts[0])
		if !begins || !fillSlots(slots, rest, into) {
			return errors.New("not a line of the log's format")
		}
		return nil
	}, nil
}

// joinsTarget reports whether a variable may run straight into the next, as in $host$request_uri or $uri$is_args$args.
func joinsTarget(name string) bool {
	return slices.Contains([]string{"host", "http_host", "server_name", "uri", "is_args"}, name)
}

func fillSlots(slots []slot, rest string, into *row) bool {
	for i, s := range slots {
		value, after, found := s.cut(rest, i+1 == len(slots))
		if s.rank != 0 {
			into.set(s.meaning, value)
		}
		if !found {
			return into.lacks() == ""
		}
		rest = after
	}
	return true
}

func (s slot) cut(text string, last bool) (value, rest string, found bool) {
	switch {
	case s.then != "":
		return strings.Cut(text, s.then)
	case last:
		return text, "", true
	case s.rank == 0: // $is_args
		return "", strings.TrimPrefix(text, "?"), true
	}
	ends := map[field]string{fieldHost: "/", fieldURL: `? "`}[s.field]
	end := strings.IndexAny(text+ends, ends)
	return text[:end], text[end:], true
}

// unquoted joins the quoted pieces of a whole directive, if that is what was given.
func unquoted(layout string) string {
	layout = strings.TrimSpace(layout)
	if !strings.HasPrefix(layout, "log_format ") && !strings.HasPrefix(layout, "'") {
		return layout
	}
	var joined strings.Builder
	for _, piece := range regexp.MustCompile(`'([^']*)'|"([^"]*)"`).FindAllStringSubmatch(layout, -1) {
		joined.WriteString(piece[1] + piece[2])
	}
	return strings.ReplaceAll(joined.String(), `\t`, "\t")
}

// understood tells how a line was read. It leaves out the query, which may be signed.
func understood(r *row, e entry) string {
	url, _, _ := strings.Cut(e.url, "?")
	return fmt.Sprintf("the layout is guessed, and this line was read as client %.60q, time %.40q, URL %.200q, "+
		"%d bytes; if that is wrong, give --log-format", e.client, r.text[fieldTime], url, e.size)
}
