// Package browser tests the status page in Chromium. It is a module of its own,
// so that the browser driver is no dependency of imapproxy.
package browser

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
