package units

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseDuration reads a duration such as 30s, "5 m", 2w or 1d12h. Only 0 needs no unit.
// As in nginx, a month (M) has 30 days and a year (y) 365.
func ParseDuration(text string) (time.Duration, error) {
	const maxDays = 1 << 16
	invalid := fmt.Errorf("%q is not a duration such as 500ms, 30s, 5m, 2h, 7d, 2w or 1y", text)
	rest := strings.Join(strings.Fields(text), "")
	var days uint64
	for _, unit := range []struct {
		sign string
		days uint64
	}{{"y", 365}, {"M", 30}, {"w", 7}, {"d", 1}} {
		number, after, found := strings.Cut(rest, unit.sign)
		if !found {
			continue
		}
		count, err := strconv.ParseUint(number, 10, 16)
		if err != nil {
			return 0, invalid
		}
		days += count * unit.days
		rest = cmp.Or(after, "0")
	}
	short, err := time.ParseDuration(rest)
	total := time.Duration(days)*24*time.Hour + short
	if err != nil || days > maxDays || min(short, total) < 0 {
		return 0, invalid
	}
	return total, nil
}
