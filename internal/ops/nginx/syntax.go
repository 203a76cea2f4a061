package nginx

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// toRE2 translates an expression of PCRE. The operator ~* makes it ignore case.
func toRE2(pattern, operator string) (string, error) {
	pattern = cmp.Or(strings.ReplaceAll(withoutLookahead(pattern), `\Z`, "$"), "^")
	if operator == "~*" {
		pattern = "(?i)" + pattern
	}
	if _, err := regexp.Compile(pattern); err != nil {
		return "", fmt.Errorf(`%w; RE2 has no lookaround, for which there is "unless"`, err)
	}
	return pattern, nil
}

// withoutLookahead spells out an ending such as (?!well-known).* letter by letter.
func withoutLookahead(pattern string) string {
	found := regexp.MustCompile(`^(.*)\(\?!((?:[\w/-]|\\[./-])+)\)(?:\.\*\$?)?$`).FindStringSubmatch(pattern)
	if found == nil {
		return pattern
	}
	word := strings.ReplaceAll(found[2], `\`, "")
	var others []string
	for i := range len(word) {
		others = append(others, regexp.QuoteMeta(word[:i])+"(?:[^"+regexp.QuoteMeta(word[i:i+1])+"]|$)")
	}
	return found[1] + "(?:" + strings.Join(others, "|") + ")"
}

// widened returns an expression that matches at least what one of PCRE does.
func widened(pattern string) string {
	pattern = regexp.MustCompile(`\(\?<?[!=][^()]*\)`).ReplaceAllString(pattern, "(?:)")
	pattern = "(?is)" + regexp.MustCompile(`\\[1-9]`).ReplaceAllString(pattern, "(?:.*)")
	if _, err := regexp.Compile(pattern); err != nil {
		return "^/"
	}
	return pattern
}

func parseSize(text string) (int64, error) {
	digits := strings.TrimRight(text, "kKmMgG")
	shift, known := map[string]int{"": 0, "k": 10, "m": 20, "g": 30}[strings.ToLower(text[len(digits):])]
	number, err := strconv.ParseUint(digits, 10, 50-shift)
	if err != nil || !known {
		return 0, fmt.Errorf("%q is no size", text)
	}
	return int64(number) << shift, nil
}

// parseTime returns a time of nginx, such as 1h30m or 2M, as a config has it.
func parseTime(text string) (string, error) {
	const day, longest = 24 * time.Hour, 100 * 365 * 24 * time.Hour
	units := map[string]time.Duration{
		"ms": time.Millisecond, "": time.Second, "s": time.Second, "m": time.Minute, "h": time.Hour,
		"d": day, "w": 7 * day, "M": 30 * day, "y": 365 * day,
	}
	var total time.Duration
	for rest, more := text, true; more; more = rest != "" {
		afterDigits := strings.TrimLeft(rest, "0123456789")
		number, err := strconv.Atoi(rest[:len(rest)-len(afterDigits)])
		rest = strings.TrimLeft(afterDigits, "mshdwMy ")
		unit, known := units[strings.TrimSpace(afterDigits[:len(afterDigits)-len(rest)])]
		if err != nil || !known {
			return "", fmt.Errorf("%q is no plain time", text)
		}
		total = min(longest, total+min(time.Duration(number), longest/unit)*unit)
	}
	for _, name := range []string{"d", "h", "m", "s"} {
		if total%units[name] == 0 && (total > 0 || name == "s") {
			return fmt.Sprint(int64(total/units[name]), name), nil
		}
	}
	return fmt.Sprint(total.Milliseconds(), "ms"), nil
}

func (t *translator) timeOf(d *directive, text string) string {
	if d == nil {
		return ""
	}
	duration, err := parseTime(text)
	t.accepts(d, err)
	return duration
}
