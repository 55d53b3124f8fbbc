package routing

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
)

// An Endpoint is where a backend speaks a protocol other than IMAP. It shares
// the backend's ca_file and server_name.
type Endpoint struct {
	// Address is where the proxy connects. In a table it has a port.
	Address string `json:"address"`
	// TLS is as for a backend. By default it is the same as the backend's.
	TLS string `json:"tls,omitempty"`
}

// Check reports the first error.
func (e *Endpoint) Check() error {
	if e.Address == "" {
		return errors.New("needs an address")
	}
	return cmp.Or(checkAddress("address", e.Address), checkOneOf("tls", e.TLS, TLSStartTLS, TLSImplicit, TLSNone))
}

// filled returns a copy with its defaults filled in, or nil for nil.
func (e *Endpoint) filled(backendTLS, port, implicitPort string) *Endpoint {
	if e == nil {
		return nil
	}
	tls := cmp.Or(e.TLS, backendTLS)
	if tls == TLSImplicit {
		port = implicitPort
	}
	return &Endpoint{Address: withPort(e.Address, port), TLS: tls}
}

// getSubmissionTLS returns the default TLS mode of a submission address. Ports 465
// and 587 each have their own (RFC 8314 3.3), whichever the backend's IMAP uses.
func (e *Endpoint) getSubmissionTLS(backendTLS string) string {
	switch {
	case e != nil && strings.HasSuffix(e.Address, ":465"):
		return TLSImplicit
	case e != nil && strings.HasSuffix(e.Address, ":587") && backendTLS != TLSNone:
		return TLSStartTLS
	}
	return backendTLS
}

// A Control is a backend's administrative interface. Only commands use it: a
// serving proxy needs neither it nor its secret.
type Control struct {
	// Credentials names the administrator's login in the configuration file.
	Credentials string `json:"credentials"`
	// URL is the address of Dovecot's doveadm HTTP API. Without it, the
	// administrator logs in on the IMAP port, as Cyrus's do.
	URL string `json:"url,omitempty"`
}

// Check reports the first error.
func (c *Control) Check() error {
	if c.Credentials == "" {
		return errors.New("needs credentials: the name of an entry under credentials in the configuration file")
	}
	if c.URL == "" {
		return nil
	}
	// The URL is never quoted, since it may hold a password.
	u, err := url.Parse(c.URL)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return errors.New("url: is not an http or https URL, such as https://mail1.example.org:8080")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return errors.New("url: may hold no login, query or fragment; the login belongs under credentials")
	}
	return nil
}

// checkEndpoints reports the first error in the entries beside IMAP's.
func (b *Backend) checkEndpoints() error {
	if b.Control != nil {
		if err := b.Control.Check(); err != nil {
			return fmt.Errorf("control: %w", err)
		}
	}
	keys := []string{"lmtp", "pop3", "sieve", "submission"}
	for i, e := range []*Endpoint{b.LMTP, b.POP3, b.Sieve, b.Submission} {
		if e == nil {
			continue
		}
		if err := e.Check(); err != nil {
			return fmt.Errorf("%s: %w", keys[i], err)
		}
	}
	return nil
}
