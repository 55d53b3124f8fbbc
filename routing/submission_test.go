package routing

import "testing"

func TestSubmissionDefaultsFollowThePort(t *testing.T) {
	for _, c := range []struct {
		backendTLS      string
		entry, expected Endpoint
	}{
		{"", Endpoint{Address: "smtp"}, Endpoint{"smtp:587", TLSStartTLS}},
		{"", Endpoint{Address: "smtp:465"}, Endpoint{"smtp:465", TLSImplicit}},
		{"", Endpoint{"smtp:465", TLSNone}, Endpoint{"smtp:465", TLSNone}},
		{TLSImplicit, Endpoint{Address: "smtp"}, Endpoint{"smtp:465", TLSImplicit}},
		{TLSImplicit, Endpoint{Address: "smtp:587"}, Endpoint{"smtp:587", TLSStartTLS}},
		{TLSNone, Endpoint{Address: "smtp:587"}, Endpoint{"smtp:587", TLSNone}},
	} {
		b := Backend{Address: "imap", TLS: c.backendTLS, Submission: &c.entry}
		if actual := *b.filled("one").Submission; actual != c.expected {
			t.Errorf("%+v with tls %q gives %+v, expected %+v", c.entry, c.backendTLS, actual, c.expected)
		}
	}
}
