package routing_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/routing"
)

func TestBackendAddressSyntax(t *testing.T) {
	for address, valid := range map[string]bool{
		"mail1": true, "mail1.example.org:993": true, "192.0.2.1:143": true, "[2001:db8::1]": true, "[fe80::1%eth0]:143": true, "[mail1]:143": true,
		"2001:db8::1": false, "2001:db8::1:143": false, "[2001:db8::1": false, "[fe80::1%a]b]:143": false, "[]": false, "mail1]": false,
		":143": false, "mail1:": false, "mail1:0": false, "mail1:65536": false, "mail1:imap": false, "mail 1": false,
	} {
		if err := (&routing.Backend{Address: address}).Check(); (err == nil) != valid {
			t.Errorf("%q: got %v, expected valid = %v", address, err, valid)
		}
	}
}
