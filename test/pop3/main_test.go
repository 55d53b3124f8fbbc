// Package pop3 tests POP3 through the proxy.
package pop3

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
