package lab

import (
	"errors"
	"fmt"
)

// Endpoints are a server's addresses for the protocols beside IMAP. Each is in
// plain text, and offers STARTTLS if the server has a certificate.
type Endpoints struct{ LMTP, POP3, Sieve string }

// Fields returns the fields for [Server.Entry] that name the addresses.
func (e Endpoints) Fields() string {
	return fmt.Sprintf("lmtp: {address: %q}, pop3: {address: %q}, sieve: {address: %q}", e.LMTP, e.POP3, e.Sieve)
}

func (s *Server) reserveEndpoints() error {
	var errs [3]error
	s.LMTP, errs[0] = s.reserveAddr()
	s.POP3, errs[1] = s.reserveAddr()
	s.Sieve, errs[2] = s.reserveAddr()
	return errors.Join(errs[:]...)
}
