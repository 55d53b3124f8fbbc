package product

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Reason is why a server refused a login.
type Reason int

// The reasons.
const (
	// BadCredentials is a wrong password or token, or an unknown user.
	BadCredentials Reason = iota
	// Limit is too many connections. The server is well, and the login may pass later.
	Limit
	// Account is an account that has expired or is suspended.
	Account
	// Fault is a server that cannot check logins now.
	Fault
)

// LoginRefusal reads a server's NO or BAD to a login. The codes are RFC 5530's.
func LoginRefusal(p Product, status wire.Status) Reason {
	if status.Kind == "BAD" {
		return Fault
	}
	switch status.Code {
	case "":
		return p.reason(status.Text)
	case "LIMIT":
		return Limit
	case "EXPIRED", "CONTACTADMIN", "ALERT": // Dovecot sends the reason from its password database as an alert.
		return Account
	case "UNAVAILABLE", "SERVERBUG", "INUSE", "PRIVACYREQUIRED", "CORRUPTION":
		return Fault
	}
	return BadCredentials
}

// ImpliedCode returns the response code (RFC 5530) that a server has left out of
// a refusal. Clients act on these: offlineimap gives up without ALREADYEXISTS.
func ImpliedCode(status wire.Status) string {
	if status.Kind != "NO" {
		return ""
	}
	return cyrusCode(status.Text)
}

// IsNonexistent reports whether an error is a server's word that a mailbox does not exist.
func IsNonexistent(err error) bool {
	status, refused := errors.AsType[wire.Status](err)
	return refused && (cmp.Or(status.Code, ImpliedCode(status)) == "NONEXISTENT" ||
		strings.HasPrefix(status.Text, dovecotNonexistent) || strings.HasPrefix(status.Text, courierNonexistent))
}

// IsStorageFailure reports whether an error is a server's refusal to write that no other message would have avoided.
func IsStorageFailure(err error) bool {
	status, refused := errors.AsType[wire.Status](err)
	return refused && (status.Code == "SERVERBUG" || slices.ContainsFunc(storageFailures, func(text string) bool { return strings.Contains(status.Text, text) }))
}

// storageFailures are Dovecot's and Cyrus's texts for a full or failed disk. Dovecot sends the first with the code OVERQUOTA.
var storageFailures = []string{"Not enough disk", "System I/O error", "Operating System Error", "No space left"}
