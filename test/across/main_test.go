// Package across tests COPY, MOVE, RENAME and CREATE across backends.
package across

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
