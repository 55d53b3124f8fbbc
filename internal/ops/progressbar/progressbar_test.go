package progressbar

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestALogGetsALineNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		b := New(&log)
		for _, text := range []string{"a", "b", "c", "d"} {
			time.Sleep(lineInterval / 2) // The clock is synctest's.
			b.Show(0.5, text)
		}
		if b.Printf("done"); log.String() != "b\nd\ndone\n" {
			t.Errorf("got %q", &log)
		}
	})
}
