package product

import (
	"slices"
	"strings"
)

// MessageQuirks are the traits of a message that make some server alter its bytes.
type MessageQuirks uint8

// The quirks, which may be combined.
const (
	// EightBitHeader is a byte beyond ASCII in a header.
	EightBitHeader MessageQuirks = 1 << iota
	// Malformed is a NUL, a CR or an LF outside a CRLF, a last line without one, or a header line that is no field.
	Malformed
	// MboxHeader is a header that the mbox format keeps for itself.
	MboxHeader
	// AnyMessage is a trait that every message has.
	AnyMessage
)

var mboxHeaders = []string{"status:", "x-status:", "x-keywords:", "x-uid:", "x-uidl:", "x-imap:", "x-imapbase:", "content-length:", "from "}

// IsMboxHeader reports whether a line of a message's header starts an [MboxHeader].
func IsMboxHeader(line []byte) bool {
	return slices.ContainsFunc(mboxHeaders, func(name string) bool {
		return len(line) >= len(name) && strings.EqualFold(string(line[:len(name)]), name)
	})
}

// IsServersEntry reports whether a metadata entry (RFC 5464) is a server's own
// record, and not a client's.
func IsServersEntry(entry string) bool {
	_, path, _ := strings.Cut(strings.ToLower(strings.TrimPrefix(entry, "/")), "/")
	return path == "specialuse" || strings.HasPrefix(path, cyrusEntries) || strings.HasPrefix(path, dovecotEntries)
}
