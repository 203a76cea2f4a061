package workload

import (
	"encoding/csv"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// format puts the fields of a line into a row.
type format func(line string, into *row) error

// errRemark is for a line that is sound, but tells of no request.
var errRemark = errors.New("not a request")

// detect returns the format of a log that has this line, or nil, and whether the line is only a header.
func (v vocabulary) detect(line string) (f format, header bool) {
	if line[0] == '{' {
		return v.json(), false
	}
	if lanCache, _ := v.nginx(lanCacheFormat); line[0] == '[' && lanCache(line, new(row)) == nil {
		return func(line string, into *row) error {
			into.guessed = true
			return lanCache(line, into)
		}, false
	}
	for _, f := range []format{parseCombined, parseSquid} {
		if f(line, new(row)) == nil {
			return f, false
		}
	}
	for _, comma := range ",;\t" {
		names, _ := splitCSV(line, comma)
		if t := v.table(names); t.lacks() == "" {
			return t.csv(line, comma), true
		}
	}
	return nil, false
}

// CombinedTime is the layout of the time in a combined log.
const CombinedTime = "02/Jan/2006:15:04:05 -0700"

// parseCombined reads `client - user [time] "GET /path HTTP/1.1" 200 1234 …`,
// also after Apache's virtual host. Errors quote nothing: a URL may be signed.
func parseCombined(line string, into *row) error {
	if line[0] == '{' { // a node's own messages, between the access lines
		return errRemark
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
	result := strings.SplitN(strings.TrimSpace(rest[min(len(rest), end+1):]), " ", 3)
	if len(who) < 3 || len(result) < 2 {
		return errors.New("not a line of the combined log format")
	}
	into.put(fieldTime, stamp)
	readWho(who, into)
	into.put(fieldRequest, rest[:end])
	into.put(fieldStatus, result[0])
	into.put(fieldBytes, result[1])
	return nil
}

// readWho reads the words before the time. Unless they are the usual ones, the first
// address is taken for the client, and only a word before that for the host.
func readWho(who []string, into *row) {
	isAddress := func(word string) bool {
		_, err := netip.ParseAddr(strings.Trim(word, `",`))
		return err == nil
	}
	client := len(who) - 3
	usual := client == 0 || client == 1 && !isAddress(who[0]) && who[1] != "-"
	if !usual {
		client = max(0, slices.IndexFunc(who, isAddress))
		into.guessed = true
	}
	into.put(fieldClient, strings.Trim(who[client], `",`))
	if client > 0 {
		into.put(fieldHost, strings.Trim(who[0], "[]"))
	}
}

// parseSquid reads `time elapsed client action/status bytes method URL …`, as Traffic Server writes it too.
func parseSquid(line string, into *row) error {
	words := strings.Fields(line)
	if len(words) < 7 || !strings.Contains(words[3], "/") || strings.Trim(words[0], "0123456789.") != "" {
		return errors.New("not a line of Squid's native format")
	}
	_, status, _ := strings.Cut(words[3], "/")
	into.put(fieldTime, words[0])
	into.put(fieldClient, words[2])
	into.put(fieldStatus, status)
	into.put(fieldBytes, words[4])
	into.put(fieldMethod, words[5])
	into.put(fieldURL, words[6])
	return nil
}

// maxBrackets bounds how deep a line of JSON can be nested.
const maxBrackets = 1000

func (v vocabulary) json() format {
	path := make([]byte, 0, 256)
	return func(line string, into *row) error {
		if line[0] != '{' { // a node logs its start as JSON, whatever its access log is
			return parseCombined(line, into)
		}
		if strings.Count(line, "{")+strings.Count(line, "[") > maxBrackets {
			return fmt.Errorf("more than %d objects and arrays in one line", maxBrackets)
		}
		if !gjson.Valid(line) {
			return errors.New("not a whole JSON object")
		}
		v.collect(gjson.Parse(line), path, into)
		return nil
	}
}

// collect takes the known members of an object, whose own name is in path.
func (v vocabulary) collect(object gjson.Result, path []byte, into *row) {
	object.ForEach(func(key, value gjson.Result) bool {
		name := appendLower(path, key.Str)
		if value.IsObject() {
			if v.parents[string(name)] {
				v.collect(value, append(name, '.'), into)
			}
			return true
		}
		m, known := v.names[string(name)]
		if known && value.IsArray() { // the values of a header
			value = value.Get("0")
		}
		if known && value.Type == gjson.Number {
			into.set(m, value.Raw)
		} else if known {
			into.set(m, value.Str)
		}
		return true
	})
}

func appendLower(b []byte, text string) []byte {
	for _, c := range []byte(text) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		b = append(b, c)
	}
	return b
}

// table is the meaning of each column. An unknown one has rank zero.
type table []meaning

func (v vocabulary) table(names []string) (t table) {
	for _, name := range names {
		t = append(t, v.names[strings.ToLower(strings.TrimSpace(name))])
	}
	return t
}

func (t table) lacks() string {
	var r row
	_ = t.fill(make([]string, len(t)), &r) // the width is right
	return r.lacks()
}

func (t table) fill(cells []string, into *row) error {
	for column, m := range t[:min(len(t), len(cells))] {
		if m.rank != 0 {
			into.set(m, strings.TrimSpace(cells[column]))
		}
	}
	tooMany := len(cells) > len(t) && strings.Join(cells[len(t):], "") != ""
	if tooMany || len(cells) < len(t) && into.lacks() != "" {
		return fmt.Errorf("expected the %d columns of the header", len(t))
	}
	return nil
}

func splitCSV(line string, comma rune) ([]string, error) {
	if !strings.Contains(line, `"`) {
		return strings.Split(line, string(comma)), nil
	}
	r := csv.NewReader(strings.NewReader(line))
	r.Comma = comma
	r.TrimLeadingSpace = comma != '\t'
	r.LazyQuotes = true
	return r.Read()
}

func (t table) csv(header string, comma rune) format {
	return func(line string, into *row) error {
		if line == header { // of files that were joined
			return errRemark
		}
		cells, err := splitCSV(line, comma)
		if err != nil {
			return err
		}
		return t.fill(cells, into)
	}
}

// w3c reads the lines that follow a #Fields directive. Day is that of the #Date directive, if any.
func (t table) w3c(day string) format {
	hasDate := slices.ContainsFunc(t, func(m meaning) bool { return m.field == fieldDate })
	return func(line string, into *row) (err error) {
		cells := strings.Split(line, "\t")
		if len(cells) == 1 {
			cells = strings.Fields(line)
		}
		if len(cells) > len(t) && strings.Contains(line, `"`) {
			cells, err = splitCSV(line, ' ')
		}
		if err != nil || len(cells) < len(t) {
			return fmt.Errorf("expected the %d fields of the #Fields line", len(t))
		}
		for i := range cells {
			cells[i] = strings.Trim(cells[i], `"`)
		}
		if !hasDate {
			into.put(fieldDate, day)
		}
		return t.fill(cells, into)
	}
}
