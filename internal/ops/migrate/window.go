package migrate

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// A Window is the part of each day, in local time, in which moves may start. The zero Window is the whole day.
type Window struct{ opens, closes int } // in minutes after midnight

// Set reads a window such as 22:00-06:00.
func (w *Window) Set(text string) error {
	first, second, _ := strings.Cut(text, "-")
	opens, bad := time.Parse("15:04", first)
	closes, worse := time.Parse("15:04", strings.Replace(second, "24:00", "00:00", 1))
	if bad != nil || worse != nil {
		return errors.New("write two times of day, as in 22:00-06:00")
	}
	*w = Window{minuteOf(opens), minuteOf(closes)}
	return nil
}

func minuteOf(t time.Time) int { return t.Hour()*60 + t.Minute() }

func (w Window) String() string {
	if w.opens == w.closes {
		return ""
	}
	return fmt.Sprintf("%02d:%02d-%02d:%02d", w.opens/60, w.opens%60, w.closes/60, w.closes%60)
}

// Type names the value of the flag.
func (Window) Type() string { return "window" }

// untilOpen returns zero if the window is open now.
func (w Window) untilOpen(now time.Time) time.Duration {
	const day = 24 * 60
	if w.opens == w.closes || (minuteOf(now)-w.opens+day)%day < (w.closes-w.opens+day)%day {
		return 0
	}
	next := time.Date(now.Year(), now.Month(), now.Day(), 0, w.opens, 0, 0, now.Location())
	if !next.After(now) {
		next = time.Date(now.Year(), now.Month(), now.Day()+1, 0, w.opens, 0, 0, now.Location())
	}
	return next.Sub(now)
}
