package smtp

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/netio/netiotest"
)

func FuzzReply(f *testing.F) {
	f.Add("250-one\r\n250 two\r\n")
	f.Add("250-one\r\n550 two\r\n")
	f.Fuzz(func(t *testing.T, input string) {
		allocationtest.Limit(t, len(input))
		r, err := readReply(netiotest.NewReader(t, input), 100)
		if err != nil {
			return
		}
		lines := strings.Split(string(r), "\r\n")
		for i, line := range lines {
			if len(r) > 100 || !strings.HasPrefix(line, r.Code()) || strings.HasPrefix(line, r.Code()+"-") != (i < len(lines)-1) {
				t.Errorf("%q was taken for one reply", r)
			}
		}
	})
}
