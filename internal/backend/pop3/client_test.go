package pop3

import "testing"

func TestStatusResponseCode(t *testing.T) {
	for line, expected := range map[Status]string{"-ERR [sys/temp] later": "SYS/TEMP", "-ERR no [AUTH]": "", "-ERR [AUTH": "", "+OK": ""} {
		if got := line.code(); got != expected {
			t.Errorf("%q: %q", line, got)
		}
	}
}
