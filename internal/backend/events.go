package backend

import (
	"bytes"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxEventBytes limits an [EventQueue].
const maxEventBytes = 4 << 20

// An EventQueue holds the STATUS and LIST responses that a server sends by itself (RFC 5465).
// They may arrive during any command, when the client cannot be written to.
type EventQueue struct {
	// Overflowed is set once the server or the queue has dropped an event.
	Overflowed bool
	responses  [][]byte
	byteCount  int
}

// Push queues the response held. Of an untagged OK it records only NOTIFICATIONOVERFLOW.
func (q *EventQueue) Push(held []byte) {
	if status := wire.ParseStatus(held); status.OK() || held == nil {
		q.Overflowed = q.Overflowed || status.Code == "NOTIFICATIONOVERFLOW"
	} else if q.byteCount += len(held); q.byteCount > maxEventBytes {
		q.Overflowed = true
	} else {
		q.responses = append(q.responses, held)
	}
}

// IsPending reports whether the queue has responses, or has overflowed.
func (q *EventQueue) IsPending() bool { return len(q.responses) > 0 || q.Overflowed }

// PopAll empties the queue, and returns its responses in order.
func (q *EventQueue) PopAll() (responses [][]byte) {
	responses, q.responses, q.byteCount = q.responses, nil, 0
	return responses
}

// IsStatusResponse reports whether held is an untagged STATUS.
func IsStatusResponse(held []byte) bool { return wire.ParseStatus(held).Kind == "STATUS" }

// divertStatus returns claims in which a STATUS about a mailbox that no STATUS among commands names goes to q.
func (q *EventQueue) divertStatus(commands [][]byte, claims []Claim) []Claim {
	i := slices.IndexFunc(claims, func(claim Claim) bool { return claim.Word == "STATUS" })
	if i < 0 || slices.ContainsFunc(commands, func(command []byte) bool { return bytes.HasPrefix(command, []byte("LIST ")) }) {
		return claims
	}
	requested := map[string]bool{}
	for _, command := range commands {
		if p := wire.NewParser(command); p.AcceptKeyword("STATUS") {
			requested[p.Space().AString()] = true
		}
	}
	read := claims[i].Read
	claims = slices.Clone(claims)
	claims[i].Read = func(p *wire.Parser) error {
		if ahead := *p; requested[ahead.AString()] {
			return read(p)
		}
		q.Push(append([]byte("* STATUS "), p.Rest()...))
		return nil
	}
	return claims
}
