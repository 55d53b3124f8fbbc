package main

import (
	"cmp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/imapproxy/imapproxy/routing"
)

// endpointFlags adds the flags for a backend's control, lmtp, pop3, sieve and
// submission entries. It returns the function that applies those which were given.
func endpointFlags(flags *pflag.FlagSet) func(*routing.Backend) {
	flags.String("control", "", "administer it with the credentials of this `NAME`; '' removes the entry")
	flags.String("control-url", "", "the `URL` of Dovecot's doveadm HTTP API; Cyrus needs none")
	protocols := func(b *routing.Backend) map[string]**routing.Endpoint {
		return map[string]**routing.Endpoint{"lmtp": &b.LMTP, "pop3": &b.POP3, "sieve": &b.Sieve, "submission": &b.Submission}
	}
	for protocol := range protocols(new(routing.Backend)) {
		flags.String(protocol, "", "where it speaks "+strings.ToUpper(protocol)+", as `HOST:PORT`; '' removes the entry")
		flags.String(protocol+"-tls", "", "the TLS `MODE` there; by default that of --tls")
	}
	// set copies a flag that was given, and reports whether it was given empty.
	set := func(field *string, flag string) (emptied bool) {
		if flags.Changed(flag) {
			*field = flags.Lookup(flag).Value.String()
		}
		return flags.Changed(flag) && *field == ""
	}
	return func(b *routing.Backend) {
		control := *cmp.Or(b.Control, new(routing.Control))
		set(&control.URL, "control-url")
		if b.Control = &control; set(&control.Credentials, "control") || control == (routing.Control{}) {
			b.Control = nil
		}
		for protocol, field := range protocols(b) {
			endpoint := *cmp.Or(*field, new(routing.Endpoint))
			set(&endpoint.TLS, protocol+"-tls")
			if *field = &endpoint; set(&endpoint.Address, protocol) || endpoint == (routing.Endpoint{}) {
				*field = nil
			}
		}
	}
}
