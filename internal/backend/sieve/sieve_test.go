package sieve

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/netio/netiotest"
)

func FuzzResponse(f *testing.F) {
	f.Add("{4}\r\nOK\r\n\r\nNO (QUOTA/MAXSIZE) {2}\r\nno\r\n")
	f.Fuzz(func(t *testing.T, input string) {
		allocationtest.Limit(t, len(input))
		r, err := readResponse(netiotest.NewReader(t, input), 1000)
		if err != nil {
			return
		}
		size := len(r.Last)
		for _, line := range r.Data {
			size += len(line)
			if new(Response).parseStatusLine(line) {
				t.Errorf("it read past %q", line)
			}
		}
		if size > 1000 {
			t.Errorf("%d bytes were held", size)
		}
	})
}
