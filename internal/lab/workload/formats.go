package workload

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// detect returns the parser for a log that starts with line, or nil, and whether line is only a header.
func detect(line string) (parse func(string) (entry, error), header bool) {
	if line[0] == '{' {
		return parseJSON, false
	}
	if _, err := parseCombined(line); err == nil {
		return parseCombined, false
	}
	for _, comma := range ",;\t" {
		if t := newTable(line, comma); t != nil {
			return t.parse, true
		}
	}
	return nil, false
}

func cacheable(method string, status int) bool {
	return method == "GET" && (status == 200 || status == 206 || status == 304)
}

// CombinedTime is the layout of the time in a combined log.
const CombinedTime = "02/Jan/2006:15:04:05 -0700"

// parseCombined reads `client - user [time] "GET /path HTTP/1.1" 200 1234 …`,
// also after Apache's virtual host. Errors quote nothing: a URL may be signed.
func parseCombined(line string) (e entry, err error) {
	if line[0] == '{' { // a node's own messages, between the access lines
		return entry{skip: true}, nil
	}
	before, rest, _ := strings.Cut(line, " [")
	stamp, rest, _ := strings.Cut(rest, `] "`)
	end := 0
	for ; end < len(rest) && rest[end] != '"'; end++ {
		if rest[end] == '\\' {
			end++
		}
	}
	who := strings.Fields(before)
	result := strings.Fields(rest[min(len(rest), end+1):])
	e.at, err = time.Parse(CombinedTime, stamp)
	if err != nil || len(who) < 3 || len(result) < 2 {
		return e, errors.New("not a line of the combined log format")
	}
	status, err := strconv.Atoi(result[0])
	if result[1] != "-" && err == nil {
		e.bytes, err = strconv.ParseInt(result[1], 10, 64)
	}
	if err != nil {
		return e, errors.New("the status or the size is not a number")
	}
	request := append(strings.Fields(rest[:end]), "", "")
	e.client = who[len(who)-3]
	e.url = strings.Join(who[:len(who)-3], "") + request[1]
	e.skip = !cacheable(request[0], status)
	return e, nil
}

func parseJSON(line string) (entry, error) {
	if line[0] != '{' { // a node logs its start as JSON, whatever its access log is
		return parseCombined(line)
	}
	var j struct {
		Time                                              time.Time
		Message, Client, Method, Host, Path, Query, Cache string
		Status                                            int
		Bytes                                             int64
	}
	if err := json.Unmarshal([]byte(line), &j); err != nil {
		return entry{}, fmt.Errorf("not a line of iecdn's JSON log: %w", err)
	}
	return entry{
		j.Time,
		j.Client,
		j.Host + j.Path + "?" + j.Query,
		j.Bytes,
		j.Message != "request" || j.Cache == "bypass" || !cacheable(j.Method, j.Status),
	}, nil
}

// table is a CSV file's separator and columns. An optional column that it lacks is -1.
type table struct {
	comma                                    rune
	header                                   string
	width                                    int
	time, url, bytes, client, method, status int
}

func split(line string, comma rune) ([]string, error) {
	r := csv.NewReader(strings.NewReader(line))
	r.Comma = comma
	r.TrimLeadingSpace = comma != '\t'
	r.LazyQuotes = true
	return r.Read()
}

func newTable(header string, comma rune) *table {
	names, _ := split(strings.ToLower(header), comma)
	column := func(aliases ...string) int {
		return slices.IndexFunc(
			names,
			func(name string) bool { return slices.Contains(aliases, strings.TrimSpace(name)) },
		)
	}
	t := &table{
		comma,
		header,
		len(names),
		column("time", "timestamp"),
		column("url", "path", "object"),
		column("bytes", "size"),
		column("client", "ip"),
		column("method"),
		column("status"),
	}
	if min(t.time, t.url, t.bytes) < 0 {
		return nil
	}
	return t
}

func (t *table) parse(line string) (e entry, err error) {
	cells, err := split(line, t.comma)
	if line == t.header { // of files that were joined
		return entry{skip: true}, nil
	} else if err != nil || len(cells) <= max(t.time, t.url, t.bytes) || len(cells) > t.width &&
		strings.Join(cells[t.width:], "") != "" {
		return e, fmt.Errorf("expected the %d columns of the header", t.width)
	}
	cell := func(column int, absent string) string {
		if column < 0 || column >= len(cells) {
			return absent
		}
		return strings.TrimSpace(cells[column])
	}
	e.at, err = parseTime(cell(t.time, ""))
	if err != nil {
		return e, err
	}
	// Spreadsheets write 100000.0 and 1.0E+05, but 100.000 may have a separator in it.
	size := strings.ToUpper(strings.TrimSuffix(cell(t.bytes, ""), ".0"))
	bytes, err := strconv.ParseFloat(size, 64)
	e.bytes = int64(bytes)
	if err != nil || !(bytes >= 0 && bytes < 1e18) || strings.Contains(size, ".") && !strings.Contains(size, "E+") {
		return e, fmt.Errorf("bytes %.40q is not a whole number without separators", cell(t.bytes, ""))
	}
	status, err := strconv.Atoi(cell(t.status, "200"))
	e.client = cell(t.client, "")
	e.url = cell(t.url, "")
	if err != nil || e.url == "" {
		return e, errors.New("the url is empty, or the status is not a number")
	}
	e.skip = !cacheable(strings.ToUpper(cell(t.method, "GET")), status)
	return e, nil
}

func parseTime(text string) (time.Time, error) {
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds >= 0 && seconds < 9e9 {
		return time.UnixMicro(int64(math.Round(seconds * 1e6))), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05", time.DateTime,
		"2006-01-02 15:04:05Z07:00", CombinedTime} {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("time %.40q is neither seconds, such as 12.5, nor like 2025-01-31T12:00:00Z", text)
}
