// Package layout tests the rules on how the source is divided into packages.
package layout

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
