package control

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

const (
	// maxRecorded bounds the UIDs that one Raise records as expunged. They are the last that it skips.
	maxRecorded = 1_000_000
	// recordsPerCommand keeps a command to about half a megabyte.
	recordsPerCommand = 4000
)

// A replica is what Cyrus's replication protocol says of a mailbox, short of its
// messages. SYNCAPPLY overwrites all of it, so it is sent back as it came.
type replica []replicaField

type replicaField struct{ name, value string } // The value is in wire form.

func (r replica) get(name string) string {
	if at := slices.IndexFunc(r, func(f replicaField) bool { return f.name == name }); at >= 0 {
		return r[at].value
	}
	return ""
}

func (r replica) number(name string) int64 {
	n, _ := strconv.ParseInt(r.get(name), 10, 64)
	return n
}

func (r replica) without(names ...string) replica {
	return slices.DeleteFunc(slices.Clone(r), func(f replicaField) bool { return slices.Contains(names, f.name) })
}

func (r replica) with(name string, n int64) replica {
	return append(r.without(name), replicaField{name, strconv.FormatInt(n, 10)})
}

// apply returns the command that makes the mailbox so, and adds some records to it.
func (r replica) apply(records []byte) []byte {
	command := []byte("SYNCAPPLY MAILBOX %(")
	// Cyrus compares only the checksums that it is sent. With conversations, XCONVMODSEQ is one.
	for _, f := range r.without("SYNC_CRC", "SYNC_CRC_ANNOT", "XCONVMODSEQ") {
		command = append(append(append(append(command, f.name...), ' '), f.value...), ' ')
	}
	return append(append(append(command, "RECORD ("...), records...), "))"...)
}

func readReplica(p *wire.Parser) (r replica) {
	p.Expect('%')
	p.List(func() {
		name, start := p.Keyword(), p.Space().Rest()
		readReplicaValue(p)
		r = append(r, replicaField{name, string(start[:len(start)-len(p.Rest())])})
	})
	return r
}

// readReplicaValue skips an atom, a string, a list, or a list of pairs, which starts with %.
func readReplicaValue(p *wire.Parser) {
	switch p.Accept('%'); p.Peek() {
	case '(':
		p.List(func() { readReplicaValue(p) })
	case '"', '{':
		p.AString()
	default:
		p.Run(func(c byte) bool { return c != ' ' && c != ')' })
	}
}

// change finds a mailbox by its id, which spares translating its name, and runs the commands that plan makes.
func (c *Cyrus) change(ctx context.Context, m Mailbox, plan func(replica) ([][]byte, error)) error {
	return c.Use(ctx, func(conn *backend.Conn, _ *backend.Dialect) error {
		if !conn.Capabilities.Has("X-REPLICATION") || m.ID == "" {
			return errors.New("this Cyrus lacks X-REPLICATION or OBJECTID")
		}
		var r replica
		err := conn.Must(append(wire.AppendString([]byte("SYNCGET UNIQUEIDS ("), m.ID), ')'), backend.Claim{Word: "MAILBOX", Read: func(p *wire.Parser) error {
			r = readReplica(p)
			return nil
		}})
		if err == nil && (r.number("UIDVALIDITY") != int64(m.UIDValidity) || r.number("LAST_UID")+1 != int64(m.UIDNext)) {
			err = wire.No("INUSE", "The mailbox has changed meanwhile")
		}
		if err != nil {
			return err
		}
		commands, err := plan(r)
		if err != nil {
			return err
		}
		return applyAll(conn, commands)
	})
}

// applyAll sends all the commands before it reads a reply, so that a crash of this program does not part them.
func applyAll(conn *backend.Conn, commands [][]byte) (err error) {
	for _, command := range commands {
		conn.PutString(conn.NextTag() + " ")
		for rest := command; len(rest) > 0; { // This protocol asks for no literal.
			text, literal, data, after := wire.CutLiteral(rest)
			if conn.Put(text); literal.Present() {
				conn.PutLine(wire.Literal{Size: literal.Size, NonSync: true}.Append(nil))
				conn.Put(data)
			}
			rest = after
		}
		conn.PutString("\r\n")
	}
	for range commands {
		_, status, failure := conn.Next()
		if failure != nil {
			return failure
		} else if err == nil && !status.OK() {
			err = fmt.Errorf("SYNCAPPLY: %w", status)
		}
	}
	return err
}

// Reset implements [UIDSetter]. Cyrus lowers neither UIDVALIDITY nor the next UID, so it removes the mailbox and creates it again.
func (c *Cyrus) Reset(ctx context.Context, resets []Reset) error {
	for _, reset := range resets {
		if err := c.change(ctx, reset.Mailbox, func(r replica) ([][]byte, error) {
			modSeq := max(reset.ModSeq, r.number("HIGHESTMODSEQ"))
			r = r.with("UIDVALIDITY", int64(reset.Validity)).with("LAST_UID", 0).with("RECENTUID", 0).with("HIGHESTMODSEQ", modSeq)
			return [][]byte{r.remove(), r.apply(nil)}, nil
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r replica) remove() []byte { return []byte("SYNCAPPLY UNMAILBOX " + r.get("MBOXNAME")) }

// Discard deletes a mailbox at once, where DELETE would keep it under deletedprefix.
func (c *Cyrus) Discard(ctx context.Context, m Mailbox) error {
	return c.change(ctx, m, func(r replica) ([][]byte, error) { return [][]byte{r.remove()}, nil })
}

// MayKeepNextUID implements [UIDSetter].
func (*Cyrus) MayKeepNextUID(context.Context, Mailbox) bool { return false }

// Raise implements [UIDSetter].
func (c *Cyrus) Raise(ctx context.Context, m Mailbox, next uint32, modSeq int64) error {
	return c.change(ctx, m, func(r replica) (commands [][]byte, _ error) {
		modSeq = max(modSeq, r.number("HIGHESTMODSEQ")+1)
		r = r.with("HIGHESTMODSEQ", modSeq)
		end := int64(max(next, m.UIDNext))
		for uid := max(int64(m.UIDNext), end-maxRecorded); commands == nil || uid < end; {
			stop := min(end, uid+recordsPerCommand)
			commands, uid = append(commands, r.with("LAST_UID", stop-1).apply(formatExpunged(uid, stop, modSeq))), stop
		}
		return commands, nil
	})
}

// formatExpunged returns a record for each UID from first up to, but not including, end.
func formatExpunged(first, end, modSeq int64) (records []byte) {
	for uid := first; uid < end; uid++ {
		records = fmt.Appendf(records, `%%(UID %d MODSEQ %d LAST_UPDATED %d FLAGS (\Expunged) INTERNALDATE 1 SIZE 1 GUID %040x) `, uid, modSeq, time.Now().Unix(), uid)
	}
	return records
}

// recordsPerAdvance is how many of the first UIDs that Advance skips are recorded as expunged. Those are the ones that another server may have assigned.
const recordsPerAdvance = 200

// Advance implements [UIDSetter].
func (c *Cyrus) Advance(ctx context.Context, changes []Advance) error {
	for _, a := range changes {
		if err := c.change(ctx, a.Mailbox, func(r replica) ([][]byte, error) {
			modSeq, first, end := r.number("HIGHESTMODSEQ")+1, int64(a.UIDNext), int64(max(a.Next, a.UIDNext))
			if r = r.with("HIGHESTMODSEQ", modSeq).with("LAST_UID", end-1); a.Validity != 0 {
				r = r.with("UIDVALIDITY", int64(a.Validity)).with("FOLDERMODSEQ", modSeq) // That updates the list of mailboxes too.
			}
			return [][]byte{r.apply(formatExpunged(first, min(end, first+recordsPerAdvance), modSeq))}, nil
		}); err != nil {
			return err
		}
	}
	return nil
}
