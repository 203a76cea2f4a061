package workload

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// TimeForm says how to read the times that a log leaves open. Without one, its lines must decide.
type TimeForm string

// The forms.
const (
	Seconds    TimeForm = "seconds"
	Days       TimeForm = "days" // as a spreadsheet counts them
	DayFirst   TimeForm = "day-first"
	MonthFirst TimeForm = "month-first"
)

// Set reads a flag.
func (f *TimeForm) Set(text string) error {
	*f = TimeForm(text)
	if *f != Seconds && *f != Days && *f != DayFirst && *f != MonthFirst {
		return fmt.Errorf("%q is not one of seconds, days, day-first and month-first", text)
	}
	return nil
}

func (f *TimeForm) String() string { return string(*f) }

// Type names the kind of flag in help texts.
func (*TimeForm) Type() string { return "form" }

const (
	// A spreadsheet gives these numbers to the years 1990 to 2049, and unixSerial to 1970.
	firstSerial, lastSerial = 32874, 54789
	unixSerial              = 25569
	secondsADay             = 86400
)

// instant is nanoseconds since 1970.
type instant int64

// clock reads the times of logs. It first takes open numbers for seconds and open
// dates for day-first ones, and corrects them once all lines are seen.
type clock struct {
	form TimeForm
	// layout is the last one that fitted.
	layout string
	// order is what a date such as 31/01/2025 has proved.
	order TimeForm
	// openDate is the first date that reads both ways, and openDates says that there are others.
	openDate  string
	openDates bool
	// serial says that some number could be a spreadsheet's date, and plain that some time can't.
	// Fine ones have more digits than seconds are logged with.
	serial, plain, fine bool
}

// read returns a time, and whether its day and month might be the other way round.
func (c *clock) read(date, text string) (at instant, open bool, err error) {
	if date != "" && len(text) < len("2006-01-02 15:04") && strings.Contains(text, ":") {
		text = date + " " + text
	} else if text == "" {
		text = date
	}
	if strings.Trim(text, "0123456789.eE+") == "" {
		if number, err := strconv.ParseFloat(text, 64); err == nil && number < 9e18 {
			return c.number(number, text), false, nil
		}
	}
	c.plain = true
	if t, err := time.Parse(c.layout, text); err == nil && c.layout != "" {
		return within(t), false, nil
	}
	for _, c.layout = range []string{
		time.RFC3339, time.DateTime, CombinedTime, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05",
		"2006-01-02 15:04:05Z07:00", "2006/01/02 15:04:05", "2006-01-02 15:04", "2.1.2006 15:04:05", "2.1.2006 15:04",
		"2 Jan 2006 15:04:05",
	} {
		if t, err := time.Parse(c.layout, text); err == nil {
			return within(t), false, nil
		}
	}
	return c.yearLast(text)
}

// within keeps a time inside what an instant can hold.
func within(t time.Time) instant {
	return instant(min(max(t.Unix(), 0), 9e9))*1e9 + instant(t.Nanosecond())
}

// number tells seconds from milliseconds, microseconds and nanoseconds by their size.
func (c *clock) number(number float64, text string) instant {
	if number >= firstSerial && number < lastSerial {
		_, fraction, _ := strings.Cut(text, ".")
		c.serial = true
		c.fine = c.fine || len(fraction) > 6
		return instant(math.Round(number * 1e9))
	}
	c.plain = true
	for number >= 9e9 {
		number /= 1000
	}
	return instant(math.Round(number*1e6)) * 1000
}

func (c *clock) yearLast(text string) (at instant, open bool, err error) {
	slashed := strings.ReplaceAll(text, "-", "/")
	dayFirst, isDayFirst := parseDate("2/1/2006", slashed)
	monthFirst, isMonthFirst := parseDate("1/2/2006", slashed)
	switch {
	case isDayFirst && isMonthFirst:
		date, _, _ := strings.Cut(text, " ")
		if c.openDate == "" {
			c.openDate = strings.Clone(date)
		}
		c.openDates = c.openDates || date != c.openDate
		return dayFirst, true, nil
	case isDayFirst && c.order != MonthFirst:
		c.order = DayFirst
		return dayFirst, false, nil
	case isMonthFirst && c.order != DayFirst:
		c.order = MonthFirst
		return monthFirst, false, nil
	case isDayFirst || isMonthFirst:
		return 0, false, fmt.Errorf("time %.40q is not %s, as the others are", text, c.order)
	}
	return 0, false, fmt.Errorf("time %.40q is neither seconds, such as 12.5, nor like 2025-01-31T12:00:00Z", text)
}

func parseDate(layout, text string) (instant, bool) {
	for _, hours := range []string{" 15:04:05", " 15:04", " 3:04:05 PM", " 3:04 PM", ""} {
		if t, err := time.Parse(layout+hours, text); err == nil {
			return within(t), true
		}
	}
	return 0, false
}

// correction returns what turns a first reading into the right one, and what the user should know of it.
func (c *clock) correction() (correct func(at instant, open bool) instant, note string, err error) {
	onlySerials := c.serial && !c.plain
	switch {
	case c.form == Days && !onlySerials:
		return nil, "", errors.New("--log-time days: the times are not a spreadsheet's dates from 1990 to 2049")
	case c.form == Days || onlySerials && c.fine && c.form == "":
		return fromSerial, "the times are read as a spreadsheet's dates; --log-time seconds changes that", nil
	case onlySerials && c.form == "":
		note = "the times are read as seconds, but could be a spreadsheet's dates; if so, add --log-time days"
	case c.order == MonthFirst:
		return swapDayAndMonth, "", nil
	case c.order == "" && c.openDates:
		return nil, "", fmt.Errorf(
			"dates such as %q read both ways; add --log-time day-first or --log-time month-first", c.openDate)
	}
	return func(at instant, _ bool) instant { return at }, note, nil
}

func fromSerial(at instant, _ bool) instant {
	const millisecond = instant(time.Millisecond)
	nanoseconds := (at - unixSerial*1e9) * secondsADay
	return (nanoseconds + millisecond/2) / millisecond * millisecond
}

func swapDayAndMonth(at instant, open bool) instant {
	if !open {
		return at
	}
	t := time.Unix(0, int64(at)).UTC()
	return within(time.Date(
		t.Year(), time.Month(t.Day()), int(t.Month()), t.Hour(), t.Minute(), t.Second(), t.Nanosecond(), time.UTC))
}
