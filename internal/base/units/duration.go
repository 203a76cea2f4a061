package units

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseDuration reads a duration such as 30s, "5 m" or 7d. Only 0 needs no unit.
func ParseDuration(text string) (time.Duration, error) {
	plain := strings.Join(strings.Fields(text), "")
	d, err := time.ParseDuration(plain)
	if number, inDays := strings.CutSuffix(plain, "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		d = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 500ms, 30s, 5m, 2h or 7d", text)
	}
	return d, nil
}
