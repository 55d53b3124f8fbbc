// Package move tests live moves of users and subtrees between backends.
package move

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
