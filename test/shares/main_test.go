// Package shares tests that a user pays only for the backends that hold
// something of theirs, and still sees every folder that is shared with them.
package shares

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
