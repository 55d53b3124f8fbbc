package pop3

import (
	"regexp"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

func TestCommandDeterminesResponseFraming(t *testing.T) {
	for line, expected := range map[string]command{
		"list": {"LIST", "LIST", true}, "LIST  02": {"LIST", "LIST 2", false}, "top 1 0": {"TOP", "TOP 1 0", true}, "DELE 1": {"DELE", "DELE 1", false},
		"": {}, "RETR": {}, "RETR -1": {}, "LIST 1 2": {}, "DELE 1\rQUIT": {}, "XTND": {},
	} {
		if got, err := parseCommand(line); got != expected || (err != nil) != (expected == command{}) {
			t.Errorf("%q: %+v, %v", line, got, err)
		}
	}
}

func FuzzCommand(f *testing.F) {
	f.Add("top 1 0")
	f.Add("LIST\t+1")
	plain := regexp.MustCompile(`^[A-Z]{3,4}( \d{1,20}){0,2}$`)
	f.Fuzz(func(t *testing.T, line string) {
		allocationtest.Limit(t, len(line))
		if c, err := parseCommand(line); err == nil && !plain.MatchString(c.line) {
			t.Errorf("%q is sent as %q", line, c.line)
		}
	})
}
