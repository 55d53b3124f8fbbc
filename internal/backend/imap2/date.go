package imap2

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	modernDate     = "2-Jan-2006"
	modernDateTime = "02-Jan-2006 15:04:05 -0700"
	oldDateTime    = "_2-Jan-06 15:04:05-GMT"
)

// RFC 1176's grammar has a hyphen before the zone, and its sample a space.
var datePattern = regexp.MustCompile(
	`^ ?(\d\d?)-([A-Za-z]{3})-(\d{2,4})(?: (\d\d?:\d\d)(:\d\d)?(?:[ -]([A-Za-z]{1,3})| ?([+-]\d{4}))?)?$`)

// parseDate reads a date, with or without a time, as IMAP2 or IMAP4 writes it.
// The result is in the zone that it was written in.
func parseDate(s string) (t time.Time, ok bool) {
	m := datePattern.FindStringSubmatch(s)
	if m == nil {
		return t, false
	}
	clock, seconds, zone := m[4], m[5], m[7]
	if clock == "" {
		clock = "0:00"
	}
	if seconds == "" {
		seconds = ":00"
	}
	if zone == "" {
		zone = fmt.Sprintf("%+03d00", zoneHours(strings.ToUpper(m[6])))
	}
	t, err := time.Parse("2-Jan-2006 15:04:05 -0700",
		fmt.Sprintf("%s-%s-%04d %s%s %s", m[1], m[2], fullYear(m[3]), clock, seconds, zone))
	return t, err == nil
}

// fullYear reads two digits as a year from 1970 to 2069. Three come from
// programs that went on printing the year less 1900.
func fullYear(digits string) int {
	year, _ := strconv.Atoi(digits)
	switch {
	case len(digits) == 4:
		return year
	case len(digits) == 2 && year < 70:
		return 2000 + year
	default:
		return 1900 + year
	}
}

// zoneHours returns the offset of one of RFC 2062's zone names. Any other is
// taken for UTC, as RFC 5322 section 4.3 does in a header.
func zoneHours(name string) int {
	const (
		east     = "ABCDEFGHIKLM"
		west     = "NOPQRSTUVWXY"
		american = "AECMPYHB" // Atlantic, at -4, to Bering
	)
	if name == "" {
		return 0
	}
	index := func(letters string) int { return strings.IndexByte(letters, name[0]) }
	switch {
	case len(name) == 1:
		return index(east) - index(west)
	case name[1:] == "ST" && index(american) >= 0:
		return -4 - index(american)
	case name[1:] == "DT" && index(american) >= 0:
		return -3 - index(american)
	default:
		return 0
	}
}

// dayOf drops the time and the zone, as a search does (RFC 3501 6.4.4).
func dayOf(t time.Time) time.Time {
	return time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
}
