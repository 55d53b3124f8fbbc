package session

import (
	"bytes"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// A pipeline is the commands that one backend owes replies to. They keep the
// client's tags. The proxy's own commands are sent only while it is empty.
type pipeline struct {
	pool        *connpool.Pool // pool.Pipelined is that backend's connection, or nil while the pipeline is empty
	pending     []pending
	bytes       int
	silentSince time.Time // when the session began to wait for the backend; zero while that is talking
	line        []byte    // scratch
	// toReview are refusals that can be passed on only after commands of the proxy's own.
	toReview []refusal
}

type pending struct {
	tag   []byte
	alias string // the tag that the backend was sent, if it is not the client's
	spec  *Spec
	began time.Time
	size  int
	about *mailboxCommand // nil unless the command names a mailbox
}

// A mailboxCommand is a forwarded command with the mailbox that it names.
type mailboxCommand struct {
	locator.Mailbox
	command Command
}

type refusal struct {
	about  *mailboxCommand
	status wire.Status
}

func (p *pipeline) busy() bool { return p.pool.Pipelined != nil }

func (p *pipeline) hasCapacity(l *limits.Limits) bool {
	return len(p.pending) < l.Pipeline && len(p.toReview) == 0
}

func (p *pipeline) push(to *connpool.Connection, c *Command, size int, about *mailboxCommand) {
	n := len(p.pending)
	p.pending = slices.Grow(p.pending, 1)[:n+1]
	p.pending[n] = pending{tag: append(p.pending[n].tag[:0], c.tag...), spec: c.spec, began: c.request.Began, size: size, about: about}
	p.pool.Pipelined, p.bytes, p.silentSince = to, p.bytes+size, time.Time{}
}

// remove keeps the entry's slot, and so its tag's memory, for the next push.
func (p *pipeline) remove(i int) {
	done, last := p.pending[i], len(p.pending)-1
	copy(p.pending[i:], p.pending[i+1:])
	p.pending[last] = pending{tag: done.tag}
	if p.pending, p.bytes = p.pending[:last], p.bytes-done.size; last == 0 {
		p.pool.Pipelined = nil
	}
}

// index finds a command by the tag that the backend was sent.
func (p *pipeline) index(tag []byte) int {
	for i := range p.pending {
		if sent := &p.pending[i]; sent.alias == string(tag) || sent.alias == "" && bytes.Equal(sent.tag, tag) {
			return i
		}
	}
	return -1
}

// about finds a command that has named a mailbox to a backend.
func (p *pipeline) about(c *connpool.Connection, backendName string) *mailboxCommand {
	for _, sent := range p.pending {
		if sent.about != nil && sent.about.Connection == c && sent.about.BackendName == backendName {
			return sent.about
		}
	}
	return nil
}

func (p *pipeline) holds(spec *Spec) bool {
	return slices.ContainsFunc(p.pending, func(sent pending) bool { return sent.spec == spec })
}

func (p *pipeline) shrink() {
	if p.line = netio.KeepIfSmall(p.line); !p.busy() && cap(p.pending) > 1 {
		p.pending = nil
	}
}
