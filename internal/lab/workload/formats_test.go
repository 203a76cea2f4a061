package workload

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
)

// lineForms are templates. Each has a header, and a line after "|".
func lineForms() map[string]string {
	return map[string]string{
		"combined": `|CLIENT - - [LOCAL] "METHOD PATH?QUERY HTTP/1.1" STATUS BYTES "-" "agent"`,
		"squid": `|UNIX.000     12 CLIENT TCP_MISS/STATUS BYTES METHOD http://a.test/PATH?QUERY - ` +
			`HIER_DIRECT/192.0.2.1 text/html`,
		"traffic server": `|UNIX.000 12 CLIENT TCP_HIT/STATUS BYTES METHOD https://a.test/PATH?QUERY - NONE/- ` +
			`text/html`,
		"cloudfront": "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) " +
			"cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-host-header sc-content-len sc-range-start " +
			"sc-range-end\n" +
			"|DAY\tHOUR\tLHR5\t9BYTES\tCLIENT\tMETHOD\td1.cdn.test\tPATH\tSTATUS\tan%20agent\tQUERY\ta.test\tBYTES\t-\t-",
		"iis": "#Software: IIS\n#Date: 2025-01-13 00:00:00\n#Fields: time s-ip cs-method cs-uri-stem cs-uri-query " +
			"c-ip cs(User-Agent) sc-status sc-bytes\n" +
			"|HOUR 192.0.2.1 METHOD PATH QUERY CLIENT an+agent STATUS BYTES",
		"nginx": `|{"time_local":"LOCAL","remote_addr":"CLIENT","request":"METHOD PATH?QUERY ` +
			`HTTP/1.1","status":"STATUS","body_bytes_sent":"BYTES","http_range":""}`,
		"nginx, cut": `|{"msec":"UNIX.000","remote_addr":"CLIENT","request_method":"METHOD","uri":"PATH","args":"QUERY","status":STATUS,"bytes_sent":9BYTES,"body_bytes_sent":BYTES}`,
		"caddy": `{"level":"info","ts":1.5,"msg":"serving"}` + "\n" + `|{"level":"info","ts":UNIX.0,"logger":"http.log.access","msg":"handled request",` +
			`"request":{"remote_ip":"192.0.2.1","remote_port":"41342","client_ip":"CLIENT","proto":"HTTP/2.0","method":"METHOD","host":"a.test","uri":"PATH?QUERY",` +
			`"headers":{"User-Agent":["an agent"],"Accept":["*/*"],"Accept-Encoding":["gzip, ` +
			`br"]},"tls":{"resumed":false,"version":772}},` +
			`"bytes_read":0,"duration":0.001,"size":BYTES,"status":STATUS,"resp_headers":{"Server":["Caddy"],"Content-Type":["text/html"]}}`,
		"cloudflare":  `|{"ClientIP":"CLIENT","ClientRequestHost":"a.test","ClientRequestMethod":"METHOD","ClientRequestURI":"PATH?QUERY","EdgeResponseBytes":BYTES,"EdgeResponseStatus":STATUS,"EdgeStartTimestamp":UNIX000000000}`,
		"day first":   "date;time;ip;method;url;status;size\n|13/01/2025;HOUR;CLIENT;METHOD;PATH?QUERY;STATUS;BYTES",
		"spreadsheet": "time,ip,method,url,status,size\n|SERIAL,CLIENT,METHOD,PATH?QUERY,STATUS,BYTES",
	}
}

// madeUpDay writes the same requests in every form.
func madeUpDay(count int) map[string]string {
	logs := make(map[string]string)
	for name, form := range lineForms() {
		logs[name] = writeDay(form, count)
	}
	return logs
}

func writeDay(form string, count int) string {
	var text strings.Builder
	header, line, _ := strings.Cut(form, "|")
	text.WriteString(header)
	day := Zipf{Objects: count, Count: count, Skew: 0.8, Rate: float64(count) / 70_000, Size: 1000, Pareto: 1.5}
	for r := range day.Requests(1) {
		at := time.Date(2025, 1, 13, 0, 0, 0, 0, time.UTC).Add(min(r.At, 23*time.Hour).Truncate(time.Second))
		fill := strings.NewReplacer(
			"CLIENT",
			fmt.Sprint("10.0.0.", r.Client%50),
			"PATH",
			fmt.Sprint("/", r.Object/2),
			"QUERY",
			fmt.Sprint("v=", r.Object%2),
			"METHOD",
			[]string{"GET", "GET", "GET", "POST"}[r.Client%4],
			"STATUS",
			[]string{"200", "200", "200", "304", "404"}[r.Client%5],
			"BYTES",
			fmt.Sprint(r.Size),
			"UNIX",
			fmt.Sprint(at.Unix()),
			"LOCAL",
			at.Format(CombinedTime),
			"DAY",
			at.Format(time.DateOnly),
			"HOUR",
			at.Format(time.TimeOnly),
			"SERIAL",
			fmt.Sprintf("%.10f", float64(at.Unix())/secondsADay+unixSerial),
		)
		text.WriteString(fill.Replace(line) + "\n")
	}
	return text.String()
}

func TestOneDayReadsAlikeInEveryFormat(t *testing.T) {
	logs := madeUpDay(1000)
	want, err := parse(logs["combined"])
	if err != nil || len(want) < 400 || len(want) > 600 {
		t.Fatal(len(want), err)
	}
	encoder, _ := zstd.NewWriter(nil)
	logs["zstd"] = string(encoder.EncodeAll([]byte(logs["caddy"]), nil))
	bzip2 := exec.Command("bzip2")
	bzip2.Stdin = strings.NewReader(logs["squid"])
	if packed, err := bzip2.Output(); err == nil {
		logs["bzip2"] = string(packed)
	}
	for name, text := range logs {
		if got, err := parse(text); !slices.Equal(got, want) {
			t.Errorf("%s: %d requests, want %d; %v", name, len(got), len(want), err)
		}
	}
	renamed := strings.NewReplacer("ClientRequestURI", "Where", `"EdgeResponseBytes":`, `"size":1,"n":`).
		Replace(logs["cloudflare"])
	got, _, err := parseWith(Logs{Fields: map[string]string{"url": "Where", "bytes": "n"}}, renamed)
	if !slices.Equal(got, want) {
		t.Errorf("with other names: %v", err)
	}
}

func TestOpenTimesAreSettledByOtherLinesOrSaidAloud(t *testing.T) {
	for _, c := range []struct {
		first, second string
		form          TimeForm
		apart         time.Duration
		note          string
	}{
		{"12/01/2025 00:00", "13/01/2025 00:00", "", 24 * time.Hour, ""},
		{"1/12/2025 1:00 PM", "1/13/2025 1:00 AM", "", 12 * time.Hour, ""},
		{"01/02/2025 00:00", "01/02/2025 01:00", "", time.Hour, ""},
		{"01/02/2025 00:00", "01/03/2025 00:00", MonthFirst, 24 * time.Hour, ""},
		{"01.02.2025 00:00", "02.02.2025 00:00", "", 24 * time.Hour, ""},
		{"13 Jan 2025 00:00:00", "14 Jan 2025 00:00:00", "", 24 * time.Hour, ""},
		{"45670.5", "45670.5000115741", "", time.Second, "read as a spreadsheet's dates"},
		{"45670.5", "45671.5", "", time.Second, "could be a spreadsheet's dates"},
		{"45670.5", "45671.5", Days, 24 * time.Hour, ""},
		{"1736726400000", "1736726400250", "", 250 * time.Millisecond, ""},
	} {
		trace, note, err := parseWith(Logs{Time: c.form}, "time,url,bytes\n"+c.first+",/a,1\n"+c.second+",/a,1")
		if err != nil || len(trace) != 2 || trace[1].At != c.apart || !strings.Contains(note, c.note) {
			t.Errorf("%+v: %+v, %s, %v", c, trace, note, err)
		}
	}
}

func TestLoggedRanges(t *testing.T) {
	const mebibyte = 1 << 20
	for span, want := range map[string][2]int64{
		"bytes=4194304-5242879": {4 * mebibyte, mebibyte}, "bytes 4194304-5242879/10485760": {4 * mebibyte, mebibyte},
		"bytes=4194304-": {4 * mebibyte, mebibyte}, "bytes=-1048576": {9 * mebibyte, mebibyte}, "": {}, "bytes=0-1,5-6": {},
	} {
		trace, err := parse("time;url;status;bytes;range\n0;/a;200;10485760;\n1;/a;206;1048576;" + span)
		if err != nil || [2]int64{trace[1].First, trace[1].Length} != want || trace[1].Size != 10*mebibyte {
			t.Errorf("%q: %+v, %v", span, trace, err)
		}
	}
}

func BenchmarkRead(b *testing.B) {
	const lines = 20_000
	for name, text := range madeUpDay(lines) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				l, _ := Logs{}.reader()
				if err := l.read("log", bytes.NewBufferString(text)); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(b.Elapsed().Seconds()/float64(b.N)*1e7/lines, "s/10M-lines")
		})
	}
}

func FuzzLogFormat(f *testing.F) {
	f.Add(lanCacheFormat, `[steam] 192.0.2.1 / - - - [14/Mar/2025:10:00:00 +0000] "GET /a HTTP/1.1" 200 1000`)
	f.Add(`'$msec $host$uri$is_args$args ' "${bytes_sent}"`, "1 a.test/a?b 2")
	words, _ := newVocabulary(nil)
	f.Fuzz(func(t *testing.T, layout, line string) {
		var r row
		if read, err := words.nginx(layout); err == nil && read(line, &r) == nil && r.lacks() != "" {
			t.Errorf("a line without a %s was taken", r.lacks())
		}
	})
}
