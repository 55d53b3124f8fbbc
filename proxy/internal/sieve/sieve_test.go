package sieve

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	sieveclient "github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/netio/netiotest"
)

// FuzzCommand checks that what a backend is sent is one command, and the client's.
func FuzzCommand(f *testing.F) {
	f.Add("PUTSCRIPT \"a\\\"\" {8+}\r\nLOGOUT\r\n\r\n")
	f.Add("havespace {1}\r\n\xff 10\r\n")
	f.Fuzz(func(t *testing.T, input string) {
		allocationtest.Limit(t, len(input))
		line, err := sieveclient.ReadLine(netiotest.NewReader(t, input), 1000)
		if len(line) > 1000 {
			t.Fatalf("%d bytes were held", len(line))
		}
		c, responseError := parseCommand(line)
		if err != nil || responseError != nil {
			return
		}
		line, err = sieveclient.ReadLine(netiotest.NewReader(t, c.String()+"\r\n"), 2000)
		again, responseError := parseCommand(line)
		if err != nil || responseError != nil || string(line) != c.String() || !slices.Equal(again.arguments, c.arguments) {
			t.Errorf("%q is sent as %q", input, c)
		}
	})
}
