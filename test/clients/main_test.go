// Package clients tests real mail clients, and IMAP2 clients and servers.
package clients

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
