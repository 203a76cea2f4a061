// Package units reads and prints the quantities that operators type.
package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Size is a number of bytes.
type Size int64

// Binary multiples of a byte.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

// Set reads a size such as 512MiB, "512 mb" or 0.
func (s *Size) Set(text string) error {
	text = strings.TrimSpace(text)
	unit := strings.TrimLeft(text, "0123456789.")
	number := text[:len(text)-len(unit)]
	value, err := strconv.ParseFloat(number, 64)
	unit = strings.ToLower(strings.TrimSpace(unit))
	if err == nil && len(unit) == 1 && strings.Contains("kmgt", unit) {
		u := strings.ToUpper(unit)
		return fmt.Errorf("%q is ambiguous: write %s%siB or %s%sB", text, number, u, number, u)
	}
	scale, known := map[string]float64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}[unit]
	switch {
	case err != nil || !known || scale == 1 && value != math.Trunc(value):
		return fmt.Errorf("%q is not a size such as 512MiB, 2GB or 0", text)
	case value*scale > 1<<60:
		return fmt.Errorf("%q is too large", text)
	}
	*s = Size(value * scale)
	return nil
}

// String prints the size in the largest binary unit that fits.
func (s Size) String() string {
	for i, name := range []string{"TiB", "GiB", "MiB", "KiB"} {
		if unit := TiB >> (10 * i); s >= unit {
			return strconv.FormatFloat(math.Round(float64(s)/float64(unit)*100)/100, 'f', -1, 64) + name
		}
	}
	return strconv.FormatInt(int64(s), 10) + "B"
}

// UnmarshalText reads a size from a config file.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

// Type names the kind of flag in help texts.
func (*Size) Type() string { return "size" }
