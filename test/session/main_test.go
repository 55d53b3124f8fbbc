// Package session tests one client's dialogue: login, pipelining and malformed commands.
package session

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
