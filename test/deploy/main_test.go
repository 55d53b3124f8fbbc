// Package deploy tests the packages, the files in deploy/, the demo and the tutorial.
package deploy

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
