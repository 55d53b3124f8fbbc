// Package journal stores the state from which a move resumes.
//
// The checkpoints of an unfinished move are in Consul, so that any host can resume it. They are
// written under the move's reservation, and deleted in the transaction that switches the route.
// From then on the record of the move (package moved) is the checkpoint of its sweeps.
// The local [File] only lets a host take over from its own dead process at once.
package journal

import (
	"context"
	"encoding/json/v2"
	"fmt"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A Move is an unfinished move of a subtree.
type Move struct {
	KV                  *consulkv.Client
	Root                namespace.Name
	Source, Destination string
	// Records are the finished moves in the subtree's tree, newest first.
	Records []*moved.Move
}

// An entry is the stored form of a checkpoint. Source and After identify the move to which it belongs.
type entry struct {
	Mailbox string `json:"mailbox"`
	Source  string `json:"source"`
	// After is when the last finished move of the mailbox was switched.
	After      time.Time           `json:"after,omitzero"`
	Checkpoint mailsync.Checkpoint `json:"checkpoint"`
}

func readEntries(ctx context.Context, kv *consulkv.Client, destination string, root namespace.Name) (map[namespace.Name]entry, error) {
	pairs, err := kv.Tree(ctx, moved.CheckpointPrefix(destination, root))
	if err != nil {
		return nil, err
	}
	entries := map[namespace.Name]entry{}
	for _, pair := range pairs {
		var (
			e    entry
			name namespace.Name
		)
		if err = json.Unmarshal(pair.Value, &e); err == nil {
			name, err = namespace.ParseName(e.Mailbox)
		}
		if err != nil {
			return nil, fmt.Errorf("the key %s%s is not a checkpoint; delete it to go on without: %w", kv.Prefix, pair.Key, err)
		}
		entries[name] = e
	}
	return entries, nil
}

func writeEntries(ctx context.Context, kv *consulkv.Client, destination string, entries map[namespace.Name]entry) error {
	var ops []api.KVTxnOp
	for _, name := range namespace.ParentsFirst(entries) {
		value, err := json.Marshal(entries[name])
		if err != nil {
			return err
		}
		ops = append(ops, api.KVTxnOp{Verb: api.KVSet, Key: moved.CheckpointPrefix(destination, name) + ".checkpoint", Value: value})
	}
	if err := kv.TransactEach(ctx, ops); err != nil {
		return fmt.Errorf("save the checkpoint: %w", err)
	}
	return nil
}

// findRecord returns the newest record that covers a mailbox and, unless source is "", has taken it from source.
func findRecord(records []*moved.Move, name namespace.Name, source string) *moved.Move {
	for _, r := range records {
		if r.Covers(name) && (source == "" || r.HasLeft(source)) {
			return r
		}
	}
	return nil
}

func (m *Move) lastSwitch(name namespace.Name) time.Time {
	if r := findRecord(m.Records, name, ""); r != nil {
		return r.Switched
	}
	return time.Time{}
}

// Save implements [mailsync.Journal].
func (m *Move) Save(ctx context.Context, checkpoints mailsync.Checkpoints) error {
	entries := make(map[namespace.Name]entry, len(checkpoints))
	for name, c := range checkpoints {
		entries[name] = entry{name.String(), m.Source, m.lastSwitch(name), c}
	}
	return writeEntries(ctx, m.KV, m.Destination, entries)
}

// DeleteOp returns the operation that deletes the move's checkpoints.
func (m *Move) DeleteOp() api.KVTxnOp {
	return api.KVTxnOp{Verb: api.KVDeleteTree, Key: moved.CheckpointPrefix(m.Destination, m.Root)}
}

// Load returns what the destination is known to hold of the subtree: the copies that an unfinished
// move has made there, and those that a finished move has left there. isReturn reports any of the latter.
func (m *Move) Load(ctx context.Context) (checkpoints mailsync.Checkpoints, isReturn bool, err error) {
	checkpoints = m.deriveFromRecords()
	for _, c := range checkpoints {
		isReturn = isReturn || c.Created
	}
	entries, err := readEntries(ctx, m.KV, m.Destination, m.Root)
	if err != nil {
		return nil, false, err
	}
	for name, e := range entries {
		c := e.Checkpoint
		if away := findRecord(m.Records, name, m.Destination); e.Source != m.Source || !e.After.Equal(m.lastSwitch(name)) {
			// It belongs to an abandoned move. Its copies still count if the mail has since come here by moves alone.
			live, continuous := m.traceMail(name, e.Source, e.After)
			if c.Live = live; away != nil && away.Switched.After(e.After) {
				c = checkpoints[name]
			} else if !continuous {
				c = disown(c)
			}
		}
		c.Interrupted = true
		checkpoints[name] = c
	}
	return checkpoints, isReturn, nil
}

// disown keeps only what remains true of a copy whose relation to the source is unknown.
func disown(c mailsync.Checkpoint) mailsync.Checkpoint {
	return mailsync.Checkpoint{Validity: c.Validity, Shared: c.Shared, Trash: c.Trash}
}

func (m *Move) deriveFromRecords() mailsync.Checkpoints {
	checkpoints := mailsync.Checkpoints{}
	for _, away := range m.Records {
		if !away.HasLeft(m.Destination) || len(away.Mounts) > 0 {
			continue
		}
		for name, c := range fromRecord(away) {
			if !m.Root.Contains(name) || findRecord(m.Records, name, m.Destination) != away {
				continue
			}
			live, continuous := m.traceMail(name, away.Destination, away.Switched)
			if c.Created = true; !continuous {
				c = disown(c)
			} else if findRecord(m.Records, name, "") != away {
				c.Live = live
			}
			checkpoints[name] = c
		}
	}
	return checkpoints
}

// traceMail reports whether moves have brought a mailbox from where it was at a time to the source.
// If a route was set in between, the source may lack mail that nobody has deleted. It also returns the
// source's position at the last of those moves, without a witness, since the destination took no part in it.
func (m *Move) traceMail(name namespace.Name, backend string, since time.Time) (live mailstate.Mark, continuous bool) {
	for backend != m.Source {
		r := findRecord(m.Records, name, backend)
		if r == nil || !r.Switched.After(since) {
			return live, false
		}
		backend, since = r.Destination, r.Switched
	}
	arrival := findRecord(m.Records, name, "")
	if arrival == nil || arrival.Destination != m.Source {
		return live, false
	}
	return withoutWitness(toCheckpoint(arrival.Mailboxes[name.String()]).Live), true
}
