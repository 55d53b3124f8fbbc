//go:build soak

// Package soak tests hundreds of clients under random faults. Only make soak runs it.
package soak

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
