// Package check tests how backends are prepared: what imapproxy check finds, master logins, and control entries.
package check

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
