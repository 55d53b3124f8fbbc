// Package lmtp takes mail by LMTP (RFC 2033), and passes it to each recipient's backend.
//
// A message is never stored or held whole. A recipient gets 250 only from their
// backend, and a 5xx only from their backend or for an address that no user can
// have. A backend that fails costs only its own recipients, who get a 4xx.
//
// Mail for a user always goes to the home, which runs the user's script. Package
// staging then relocates what belongs elsewhere, before the recipient's reply.
//
// A move waits for a delivery from DATA until the last reply. A delivery that
// has not got as far as DATA waits for the move.
//
// The library emersion/go-smtp is not used. Its server announces 8BITMIME
// whatever the backends have, refuses a recipient without a domain, cannot end
// one session between commands, and decodes a message a byte at a time.
package lmtp
