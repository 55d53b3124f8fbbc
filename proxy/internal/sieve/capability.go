package sieve

import (
	"slices"
	"strings"

	sieveclient "github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
)

const implementation = `"IMPLEMENTATION" "imapproxy"`

// announce sends the capabilities before login (RFC 5804 1.7). Many clients never
// ask again, so it names the Sieve extensions that every backend has.
func (s session) announce() {
	offers := s.Offers()
	s.WriteLine(implementation)
	s.WriteLine(`"SIEVE" ` + common(offers, "SIEVE="))
	if methods := common(offers, "NOTIFY="); methods != `""` {
		s.WriteLine(`"NOTIFY" ` + methods)
	}
	s.WriteLine(`"SASL" "` + strings.Join(s.Mechanisms(offers), " ") + `"`)
	if s.OffersTLS() {
		s.WriteLine(`"STARTTLS"`)
	}
	if offers.Have("VERSION") {
		s.WriteLine(`"VERSION" "1.0"`)
	}
	s.WriteLine(`OK "imapproxy ready"`)
}

// common returns the values of a list that every backend has, as one quoted
// string. Some clients take no literal here.
func common(offers frontend.Offers, prefix string) string {
	var values []string
	if len(offers) > 0 {
		for _, name := range offers[0].Names() {
			if value, ok := strings.CutPrefix(name, prefix); ok && offers.Have(name) && sieveclient.Quote(value)[0] == '"' {
				values = append(values, strings.ToLower(value)) // Every registered name is in lower case.
			}
		}
	}
	return `"` + strings.Join(values, " ") + `"`
}

// passableCapabilities returns those of a backend's lines that hold through the proxy.
func passableCapabilities(lines [][]byte) [][]byte {
	passable := []string{"SIEVE", "NOTIFY", "EXTLISTS", "MAXREDIRECTS", "LANGUAGE", "OWNER", "VERSION"}
	return append([][]byte{[]byte(implementation)}, slices.DeleteFunc(lines, func(line []byte) bool {
		return !slices.Contains(passable, strings.ToUpper(append(sieveclient.ParseWords(line), "")[0]))
	})...)
}
