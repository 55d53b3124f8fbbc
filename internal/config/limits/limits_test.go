package limits

import (
	"strings"
	"testing"
	"time"
)

func TestCheckNamesTheLimitThatIsOutOfRange(t *testing.T) {
	l := Default()
	if l.FailedLoginDelay = 0; l.Check() != nil {
		t.Errorf("the defaults, without a delay: %v", l.Check())
	}
	for key, spoil := range map[string]func(*Limits){
		"line":               func(l *Limits) { l.Line = 0 },
		"failed_login_delay": func(l *Limits) { l.FailedLoginDelay = -1 },
		"autologout":         func(l *Limits) { l.Autologout = 29 * time.Minute },
		"ipv6_prefix":        func(l *Limits) { l.IPv6Prefix = 129 },
	} {
		l := Default()
		if spoil(&l); l.Check() == nil || !strings.HasPrefix(l.Check().Error(), key+":") {
			t.Errorf("%s: %v", key, l.Check())
		}
	}
}
