// Package referrals tests mailbox and login referrals, and the clients that follow them.
package referrals

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }
