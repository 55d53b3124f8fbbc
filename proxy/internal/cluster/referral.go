package cluster

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// MaxReferrals bounds the referrals that are followed for one command or login.
const MaxReferrals = 4

// ResolveReferral parses one of a referral's URLs, and returns the configured backend
// that it names, or nil. Credentials go to no other host.
func ResolveReferral(table *routing.Table, text string) (*routing.Backend, *imapurl.URL) {
	url, err := imapurl.Parse(text)
	if err != nil {
		return nil, nil
	}
	return findBackend(table, url), url
}

// ResolveLoginReferral returns the configured backends in a login referral's urls, in order
// of preference. It skips a URL for another user than viewer (RFC 2221 section 3).
func ResolveLoginReferral(table *routing.Table, urls string, viewer namespace.Viewer) (backends []*routing.Backend) {
	for text := range strings.FieldsSeq(urls) {
		if b, url := ResolveReferral(table, text); b != nil && viewer.Matches(url.User) {
			backends = append(backends, b)
		}
	}
	return backends
}

// findBackend returns the backend that a URL names, if the proxy may connect to it.
// Cyrus refers by host alone, wherever its peers listen, so a URL without a
// port also names the one backend on its host.
func findBackend(table *routing.Table, url *imapurl.URL) *routing.Backend {
	host, port := SplitAddress(url.Host)
	var onHost []*routing.Backend
	for _, b := range table.Backends() {
		for _, address := range []string{b.Public, b.Address} {
			switch otherHost, otherPort := SplitAddress(address); {
			case address == "" || otherHost != host:
			case otherPort == port && b.Address == "":
				return nil
			case otherPort == port:
				return b
			case !slices.Contains(onHost, b):
				onHost = append(onHost, b)
			}
		}
	}
	if portless := url.Address() != url.Host; portless && len(onHost) == 1 && onHost[0].Address != "" {
		return onHost[0]
	}
	return nil
}

// SplitAddress returns a URL's host in lower case and without brackets, and its port.
func SplitAddress(address string) (host, port string) {
	address = (&imapurl.URL{Host: address}).Address()
	i := strings.LastIndexByte(address, ':')
	return strings.ToLower(strings.Trim(address[:i], "[]")), address[i+1:]
}
