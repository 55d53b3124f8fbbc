// Package operations tests a running proxy: its API and metrics, and its
// reload, upgrade and stop.
package operations

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
