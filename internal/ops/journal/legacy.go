package journal

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
)

// A Legacy is the state of a move in the journal of a release that kept its checkpoints in the file.
type Legacy struct {
	Origin *Origin
	// Switched is set if the move got as far as its sweep.
	Switched bool
	// Modified is when the file was last written.
	Modified  time.Time
	mailboxes map[namespace.Name]*legacyMailbox
}

// A legacyLine starts a move, ends it, or changes one mailbox.
type legacyLine struct {
	Origin   *Origin `json:"origin,omitempty"`
	Switched bool    `json:"switched,omitempty"`

	Mailbox             string `json:"mailbox,omitempty"`
	Created             *bool  `json:"created,omitempty"`
	Subscribed          *bool  `json:"subscribed,omitempty"`
	StoredAs            string `json:"stored_as,omitempty"`
	SourceValidity      uint32 `json:"source_validity,omitempty"`
	DestinationValidity uint32 `json:"destination_validity,omitempty"`
	// Resetting precedes a reset of the destination's mailbox.
	Resetting bool `json:"resetting,omitempty"`
	// Sending precedes a batch. Sent confirms the last one, and AlsoSent that many before it.
	Sending  *legacyBatch `json:"sending,omitempty"`
	Sent     bool         `json:"sent,omitempty"`
	AlsoSent int          `json:"also_sent,omitempty"`
	// Made lists UIDs that the move has appended, and Pairs each source UID with that of its copy.
	Made  []uint32    `json:"made,omitempty"`
	Pairs [][2]uint32 `json:"pairs,omitempty"`
}

type legacyBatch struct {
	From    uint32   `json:"from"`
	Digests []string `json:"digests"`
}

type legacyMailbox struct {
	mailsync.Checkpoint
	unconfirmed []*legacyBatch
	// copied has the source's UIDs that have had a copy.
	copied   map[uint32]bool
	wasReset bool
}

func (j *Legacy) apply(l legacyLine) error {
	if j.Switched = j.Switched || l.Switched; l.Mailbox == "" {
		return nil
	}
	key, err := routing.ParseKey(l.Mailbox)
	if err != nil {
		return err
	}
	m := cmp.Or(j.mailboxes[key.Name()], &legacyMailbox{copied: map[uint32]bool{}})
	j.mailboxes[key.Name()] = m
	m.Attributes.StoredAs, m.wasReset = cmp.Or(l.StoredAs, m.Attributes.StoredAs), m.wasReset || l.Resetting
	m.Created, m.Attributes.Subscribed = *cmp.Or(l.Created, &m.Created), *cmp.Or(l.Subscribed, &m.Attributes.Subscribed)
	if l.SourceValidity != 0 && l.SourceValidity != m.Live.Validity {
		m.Live.Validity = l.SourceValidity
		clear(m.copied)
	}
	if l.Resetting || l.DestinationValidity != 0 && l.DestinationValidity != m.Validity {
		m.Validity, m.Owned, m.unconfirmed = l.DestinationValidity, nil, nil
	}
	if l.Sending != nil {
		m.unconfirmed = append(m.unconfirmed, l.Sending)
	}
	if l.Sent {
		m.unconfirmed = m.unconfirmed[:max(0, len(m.unconfirmed)-1-max(0, l.AlsoSent))]
	}
	for _, uid := range l.Made {
		m.Owned.Add(uid)
	}
	for _, pair := range l.Pairs {
		m.copied[pair[0]] = true
	}
	return nil
}

// MergeInto adds the copies that the move has made to checkpoints, and returns those that it has changed.
func (j *Legacy) MergeInto(checkpoints mailsync.Checkpoints) mailsync.Checkpoints {
	changed := mailsync.Checkpoints{}
	for name, m := range j.mailboxes {
		c, known := m.Checkpoint, checkpoints[name]
		if known.Interrupted { // A later run has stored its own.
			continue
		}
		if !m.wasReset && known.Validity != 0 && cmp.Or(c.Validity, known.Validity) == known.Validity {
			c.Validity, c.Owned, c.Live, c.Created = known.Validity, slices.Concat(c.Owned, known.Owned), known.Live, true
		}
		for _, batch := range m.unconfirmed {
			digests := make([]mailsync.Digest, len(batch.Digests))
			for i, text := range batch.Digests {
				decoded, _ := hex.DecodeString(text) // Any other text matches no message.
				copy(digests[i][:], decoded)
			}
			c.Unconfirmed = c.Unconfirmed.Extend(batch.From, digests)
		}
		c.Owned, c.Interrupted = c.Owned.Sorted(), true
		checkpoints[name], changed[name] = c, c
	}
	return changed
}

// SweepCheckpoints returns which of the source's messages have been copied, for a move that has left no record.
func (j *Legacy) SweepCheckpoints() mailsync.Checkpoints {
	checkpoints := mailsync.Checkpoints{}
	for name, m := range j.mailboxes {
		var copied wire.UIDSet
		for _, uid := range slices.Sorted(maps.Keys(m.copied)) {
			copied.Add(uid)
		}
		checkpoints[name] = mailsync.Checkpoint{Validity: m.Live.Validity, Owned: copied}
	}
	return checkpoints
}
