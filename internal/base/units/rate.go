package units

import (
	"fmt"
	"strconv"
	"strings"
)

// Rate is a number of bytes a second. It is typed and printed in bits.
type Rate int64

// Decimal multiples of a bit a second.
const (
	Mbit Rate = 1e6 / 8
	Gbit Rate = 1e9 / 8
)

// Set reads a rate such as 10Gbit, "100 Mbit/s" or 1Gbps.
func (r *Rate) Set(text string) error {
	unit := strings.TrimLeft(text, "0123456789.")
	value, err := strconv.ParseFloat(text[:len(text)-len(unit)], 64)
	name := strings.NewReplacer("bit/s", "bit", "bps", "bit").Replace(strings.TrimSpace(unit)) // "Bps" would be bytes
	scale := map[string]float64{"kbit": 1e3, "mbit": 1e6, "gbit": 1e9, "tbit": 1e12}[strings.ToLower(name)]
	if bits := value * scale; err != nil || bits < 8 || bits > 1e16 {
		return fmt.Errorf("%q is not a rate such as 100Mbit or 10Gbit", text)
	}
	*r = Rate(value * scale / 8)
	return nil
}

// UnmarshalText reads a rate from a file.
func (r *Rate) UnmarshalText(text []byte) error { return r.Set(string(text)) }

func (r Rate) String() string {
	if r >= Gbit {
		return fmt.Sprintf("%.4gGbit", float64(r)/float64(Gbit))
	}
	return fmt.Sprintf("%.4gMbit", float64(r)/float64(Mbit))
}

// Type names the kind of flag in help texts.
func (*Rate) Type() string { return "rate" }
