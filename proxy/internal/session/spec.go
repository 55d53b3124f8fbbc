package session

import (
	"sync/atomic"
)

// States is a set of the states of RFC 3501 section 3.
type States uint8

// The states in which a command may be allowed.
const (
	NotAuthenticated States = 1 << iota
	unselected
	Selected
	Authenticated = unselected | Selected
	AnyState      = NotAuthenticated | Authenticated
)

// A Handler answers a command, or forwards it, or returns the error that is to
// be its answer. It is called again from the start after an [hold.HeldError],
// [locator.ErrRedirected]
// or [connpool.ErrPipelineBusy].
type Handler func(*Session, *Command) error

// A Spec describes how one command is served.
type Spec struct {
	States States
	Run    Handler
	// Slow is set if a backend may work through a whole mailbox before it answers.
	Slow bool
	// Streams is set if Run reads the command's literals itself, as they are messages.
	Streams bool
	// Secret keeps the command's arguments out of traces.
	Secret bool
	// Numbered is set if the command names messages by sequence number.
	Numbered bool
	// KeepsNumbers is set if no EXPUNGE may be sent during the command (RFC 3501 7.4.1).
	KeepsNumbers bool
	// Stores is set if the command's OK acknowledges new messages, and Modifies if it changes those of the selected mailbox.
	Stores, Modifies bool
	// UsesSelection is set if the command acts on the selected mailbox when there is one.
	UsesSelection bool

	name   string
	meters atomic.Pointer[commandMeters]
}

// Commands are the commands that a [Service] serves.
type Commands struct {
	// ByName has each command under its name in upper case, such as "UID FETCH".
	ByName map[string]*Spec
	// Other serves the commands that the operator has listed as passthrough.
	Other *Spec
}

func (c *Commands) name() {
	c.Other.name = "OTHER"
	for name, spec := range c.ByName {
		spec.name = name
	}
}

// lookup finds a command by its name, in any case.
func (c *Commands) lookup(name []byte) *Spec {
	var upper [16]byte
	if len(name) > len(upper) {
		return c.Other
	}
	for i, letter := range name {
		if 'a' <= letter && letter <= 'z' {
			letter -= 'a' - 'A'
		}
		upper[i] = letter
	}
	if spec := c.ByName[string(upper[:len(name)])]; spec != nil {
		return spec
	}
	return c.Other
}
