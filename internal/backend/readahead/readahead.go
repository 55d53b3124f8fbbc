// Package readahead pipelines the commands of code that reads about one mailbox after another.
//
// A reply is used only while no other command has been sent on its connection, so
// it never predates a write of the same session.
package readahead

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

const (
	// A batch starts with firstBatchSize commands. It doubles up to maxBatchSize while all are used, and otherwise shrinks to those that were.
	firstBatchSize, maxBatchSize = 16, 128
	// maxHeldBytes limits the replies to one batch. Beyond it they are discarded.
	maxHeldBytes = 1 << 20
)

// responseNames has the commands that can be read ahead, with the untagged responses that answer each.
var responseNames = map[string][]string{
	"STATUS": {"STATUS"}, "GETACL": {"ACL"}, "MYRIGHTS": {"MYRIGHTS"}, "GETMETADATA": {"METADATA"}, "GETQUOTAROOT": {"QUOTAROOT", "QUOTA"},
}

var errNotSent = errors.New("the command was only noted")

// A query is a command about one mailbox.
type query struct{ text, verb, mailbox string }

type reply struct {
	status    wire.Status
	responses []response
	isUsed    bool
}

type response struct {
	name string
	held []byte
}

type reader struct {
	conn         *backend.Conn
	hasSelection func() bool
	queries      []query
	indexes      map[string]int // by text
	batchSize    int
	// replies answer the last batch. They are valid while the connection has sent sentCount commands.
	replies   map[string]*reply
	sentCount uint32
}

// Start notes the commands that predict runs on c, all of which fail without being sent. Until Stop, a call of
// [backend.Conn.Do] with one of them also sends those that follow it, unless hasSelection reports a selected mailbox.
func Start(c *backend.Conn, hasSelection func() bool, predict func()) {
	r := &reader{conn: c, hasSelection: hasSelection, indexes: map[string]int{}, batchSize: firstBatchSize}
	c.Intercept = r.noteQuery
	predict()
	c.Intercept = r.answer
}

// Stop discards the replies that were read ahead.
func Stop(c *backend.Conn) { c.Intercept = nil }

func (r *reader) noteQuery(command []byte, _ []backend.Claim, _ uint32) (wire.Status, bool, error) {
	p := wire.NewParser(command)
	q := query{text: string(command), verb: p.Keyword()}
	if p.Space().Peek() == '(' { // The options of GETMETADATA.
		p.Value()
		p.Space()
	}
	q.mailbox = p.AString()
	_, isKnown := r.indexes[q.text]
	if hasLiteral := bytes.ContainsRune(command, '\n'); responseNames[q.verb] != nil && p.Err() == nil && !isKnown && !hasLiteral {
		r.indexes[q.text], r.queries = len(r.queries), append(r.queries, q)
	}
	return wire.Status{}, true, errNotSent
}

func (r *reader) answer(command []byte, claims []backend.Claim, sentCount uint32) (wire.Status, bool, error) {
	index, isPredicted := r.indexes[string(command)]
	if !isPredicted || r.hasSelection() {
		return wire.Status{}, false, nil
	}
	if sentCount != r.sentCount || r.replies[string(command)] == nil {
		if err := r.readBatch(r.selectBatch(index), sentCount); err != nil {
			return wire.Status{}, false, err
		}
	}
	reply := r.replies[string(command)]
	if reply == nil {
		return wire.Status{}, false, nil
	}
	reply.isUsed = true
	for _, response := range reply.responses {
		if at := slices.IndexFunc(claims, func(c backend.Claim) bool { return c.Word == response.name }); at >= 0 {
			p := backend.AfterHead(response.held)
			if err := errors.Join(claims[at].Read(&p), p.Err()); err != nil {
				return wire.Status{}, false, r.conn.Fail(fmt.Errorf("%s response: %w", response.name, err))
			}
		}
	}
	return reply.status, true, nil
}

// selectBatch returns the queries to send, from index on.
func (r *reader) selectBatch(index int) []query {
	usedCount := 0
	for _, reply := range r.replies {
		if reply.isUsed {
			usedCount++
		}
	}
	if usedCount < len(r.replies) {
		r.batchSize = max(usedCount, 1)
	} else if usedCount >= r.batchSize {
		r.batchSize = min(2*r.batchSize, maxBatchSize)
	}
	batch, size := r.queries[index:min(index+r.batchSize, len(r.queries))], 0
	for i, q := range batch {
		if size += len(q.text); size > backend.Window && i > 0 {
			return batch[:i]
		}
	}
	return batch
}

// readBatch sets r.replies. A server may interleave its replies (RFC 3501 5.5), and then reading ahead ends.
func (r *reader) readBatch(batch []query, sentCount uint32) error {
	c, replies, tags := r.conn, map[string]*reply{}, map[string]int{}
	for i, q := range batch {
		tag := c.NextTag()
		tags[tag], replies[q.text], sentCount = i, new(reply), sentCount+1
		c.PutString(tag + " " + q.text + "\r\n")
	}
	isUsable, heldBytes := true, 0
	for len(tags) > 0 {
		head, err := c.Head()
		if err != nil {
			return err
		}
		index := len(batch) - len(tags)
		q, current := batch[index], replies[batch[index].text]
		if !head.Untagged() {
			tag, status, err := c.ReadStatus(head)
			answered, isSent := tags[tag]
			if err != nil {
				return err
			} else if !isSent {
				return c.Fail(backend.ErrUnexpectedTag)
			}
			delete(tags, tag)
			current.status, isUsable = status, isUsable && answered == index
			continue
		}
		name := strings.ToUpper(string(head.Word))
		if !slices.Contains(responseNames[q.verb], name) {
			isUsable = isUsable && head.IsText()
			if err := c.Untagged(head); err != nil {
				return err
			}
			continue
		}
		held, err := c.Hold(nil)
		if err != nil {
			return err
		}
		p := backend.AfterHead(held)
		heldBytes += len(held)
		if isUsable = isUsable && heldBytes <= maxHeldBytes && (name == "QUOTA" || p.AString() == q.mailbox); isUsable {
			current.responses = append(current.responses, response{name, held})
		}
	}
	if r.replies, r.sentCount = replies, sentCount; !isUsable {
		r.replies, r.indexes = nil, nil
	}
	return nil
}
