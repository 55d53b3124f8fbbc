// Package sieve tests ManageSieve through the proxy, and how a move carries scripts.
package sieve

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
