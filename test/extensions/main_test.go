// Package extensions tests each IMAP extension and SASL mechanism that the proxy offers.
package extensions

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
