package workload

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
)

const (
	combinedLog = `10.0.0.1 - - [01/Jan/2025:12:00:01 +0100] "GET /b HTTP/1.1" 304 - "-" "a \"quoted\" agent"
10.0.0.1 - - [01/Jan/2025:11:00:00 +0000] "GET /a HTTP/1.1" 200 100 "-" "-"
10.0.0.9 - - [01/Jan/2025:11:00:00 +0000] "\x16\x03\"" 400 0 "-" "-"
10.0.0.2 - bob [01/Jan/2025:11:00:00 +0000] "GET /b HTTP/1.0" 200 7
`
	csvLog  = "time,client,url,bytes\n0,10.0.0.1,/a,100\n0.5,10.0.0.2,/b,7\n1,10.0.0.1,/b,7\n"
	jsonLog = `{"message":"started"}
{"time":"2025-01-01T11:00:00Z","message":"request","method":"GET","path":"/a","status":200,"bytes":100}
{"time":"2025-01-01T11:00:00.5Z","message":"request","method":"GET","path":"/b","status":206,"bytes":7}
{"time":"2025-01-01T11:00:01Z","message":"request","method":"GET","path":"/b","status":200,"bytes":7}`
)

func parseWith(logs Logs, text string) (trace Trace, note string, err error) {
	l, err := logs.reader()
	if err == nil {
		err = l.read("log", strings.NewReader(text))
	}
	if err != nil {
		return nil, "", err
	}
	replay, note, err := l.finish("log")
	if err != nil {
		return nil, "", err
	}
	return slices.Collect(replay.Requests(1)), note, nil
}

func parse(text string) (Trace, error) {
	trace, _, err := parseWith(Logs{}, text)
	return trace, err
}

func TestEveryFormReadsAlike(t *testing.T) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, combinedLog)
	_ = w.Close()
	for _, text := range []string{
		combinedLog, csvLog, jsonLog, packed.String(), "\ufeff" + strings.ReplaceAll(combinedLog, "\n", "\r\n"), strings.ReplaceAll(csvLog, "\n", "\r"),
		strings.ReplaceAll(strings.ReplaceAll(csvLog, ",7", ",7.0"), ",100", ",1.00E+02"),
		"Export\n\n" + strings.ToUpper(strings.ReplaceAll(csvLog, ",", ";")) + ";;;\n", "\xff\xfe" + strings.Join(strings.Split(csvLog, ""), "\x00") + "\x00",
	} {
		trace, err := parse(text)
		got := ""
		for _, r := range trace {
			got += fmt.Sprint(r.At, " ", r.Size, ", ")
		}
		if err != nil || got != "0s 100, 500ms 7, 1s 7, " || trace[1].Object != trace[2].Object {
			t.Errorf("%.30q: %s%v", text, got, err)
		}
	}
}

func TestBrokenLogsNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		combinedLog + "cut off":                              "1 broken line(s) skipped, the first at log:5: ",
		"cut off\n" + combinedLog:                            "1 broken line(s) skipped, the first at log:1: ",
		jsonLog + "\n{\"time\":":                             "log:5: not a whole JSON",
		jsonLog + "\n{\"a\":" + strings.Repeat("[", 200_000): "log:5: more than 1000",
		csvLog + "noon,a,/a,1":                               "log:5: time",
		csvLog + "1,a,/a,1,000":                              "log:5: expected the 4",
		csvLog + strings.Repeat("1,a,/a,1.5\n", 3): "log:5: bytes \"1.5\" is not a whole number without " +
			"separators (3 of 6 lines are broken)",
		`{"msg":"started"}` + "\n" + `{"ts":1,"uri":"/a","size":1,"status":404.0}`: "no successful GET",
		"a\nb":                           "log:1: expected",
		`{"ts":1,"where":"/a","size":1}`: "--log-field url=NAME",
		"#Fields: date time cs-uri-stem sc-status\n":                   "log:1: no field is known to hold the bytes",
		"time,url,bytes,status\n1,/a,1,404":                            "no successful GET",
		"time,url,bytes\n01/02/2025 10:00,/a,1\n02/02/2025 10:00,/a,1": "read both ways",
	} {
		if _, note, err := parseWith(Logs{}, text); !strings.Contains(fmt.Sprint(note, err), want) {
			t.Errorf("%.200q: %s, %v", text, note, err)
		}
	}
}

func TestGeneratedRequestsFollowTheirLaws(t *testing.T) {
	z := Zipf{Objects: 100, Count: 100_000, Skew: 1, Rate: 1000, Size: 1000, Pareto: 2, Surge: 5}
	var first, crowd, large, seconds float64
	for r := range z.Requests(1) {
		seconds = r.At.Seconds()
		if r.Object == 0 {
			first++
		} else if r.Object >= 100 {
			crowd++
		}
	}
	for object := range uint64(100_000) {
		if z.SizeOf(object, 1) > 2000 {
			large++
		}
	}
	for what, c := range map[string][2]float64{"first rank": {first, 92_000 / 5.187}, "crowd": {crowd, 8000}, "seconds": {seconds, 92}, "twice the least size": {large, 25_000}} {
		if math.Abs(c[0]/c[1]-1) > 0.02 {
			t.Errorf("%s: %.0f, want %.0f", what, c[0], c[1])
		}
	}
}

func FuzzLog(f *testing.F) {
	for _, text := range append(slices.Collect(maps.Values(madeUpDay(5))), combinedLog, csvLog, jsonLog) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		trace, _ := parse(text)
		for i, r := range trace {
			if r.Size <= 0 || r.First < 0 || r.First+r.Length > r.Size || r.At < 0 || i > 0 && r.At < trace[i-1].At {
				t.Errorf("request %d: %+v", i, r)
			}
		}
	})
}
