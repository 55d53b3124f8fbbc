package mailsync

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// A Role is what a pass may do, and must achieve.
type Role string

const (
	// Copy runs while clients change the source, and may leave differences.
	Copy Role = "copy"
	// Final runs under the hold, and must leave no difference.
	Final Role = "final"
	// Sweep runs while clients change the destination, and only appends.
	Sweep Role = "sweep"
)

// A Policy is the operator's choices.
type Policy struct {
	// KeepUIDs uses the destination's control interface to keep UIDs. RequireUIDs makes any changed UID an error.
	KeepUIDs, RequireUIDs bool
	// Inexact turns an altered message, flag or date into a warning.
	Inexact bool
	// VerifyOnly leaves all changes before the switch to another program.
	VerifyOnly bool
	// HardDelete retains nothing.
	HardDelete bool
	// Mirrors is for a standby: any message that cannot have its UID on the destination is an error, and so is any that only the destination has.
	Mirrors bool
	// HasOutdatedCheckpoints is set if a mirror may have copies that its checkpoints do not own.
	HasOutdatedCheckpoints bool
	// BatchMessages overrides the size of a batch.
	BatchMessages int
}

// A State is the input of [Plan] for one mailbox.
type State struct {
	Policy
	Role Role
	// SourceName and DestinationName are the backends' names, for messages.
	SourceName, DestinationName string

	Source, Destination mailstate.Snapshot
	Features            Features
	// RestartsUIDs is the result of [ProbeReset], or nil.
	RestartsUIDs *bool
	// HasChildren is set if there are mailboxes below this one on the destination. An INBOX cannot be deleted.
	HasChildren, IsInbox bool
	Checkpoint           Checkpoint
	// IsPartial is set if the indexes have only the messages that differ from Checkpoint.Mirror.
	IsPartial bool

	// Pairs maps each source UID to that of its copy, once the bytes of both have been compared.
	Pairs map[uint32]uint32
	// Altered has the source UIDs among Pairs whose copies differ.
	Altered map[uint32]bool
	// SourceDigests and DestinationDigests have the results of [ReadDigests].
	SourceDigests, DestinationDigests map[uint32]Digest
	// Applied has the operations that are planned at most once, since a server may ignore them.
	Applied struct{ Deletion, Reset, Renewal, ModSeq, Touch, Flags bool }
}

// A Decision is the output of [Plan].
type Decision struct {
	// Operations are to be applied in order. Plan must then be called again. There are none once the pass is done.
	Operations []Operation
	Warnings   []string
	// HasAltered is set if [Policy.Inexact] has accepted a copy that differs.
	HasAltered bool
	// Verified is set if every message has a copy with its flags and date.
	Verified bool
	// Foreign counts the messages that only the destination has, and Renumbered those whose UID changes.
	Foreign, Renumbered int
}

// A planner holds what several stages derive from one state.
type planner struct {
	*State
	Decision
	// missing are the source's messages that need a copy, and unpaired the destination's that are no copy of a source message.
	missing, unpaired mailstate.Index
	// originalOf reverses Pairs.
	originalOf map[uint32]uint32
}

// Plan returns the next operations for a mailbox. It does not modify s.
func Plan(s *State) (Decision, error) {
	p := &planner{State: s, originalOf: make(map[uint32]uint32, len(s.Pairs))}
	for original, copied := range s.Pairs {
		p.originalOf[copied] = original
	}
	p.missing = s.Source.Index.Filter(func(m mailstate.Message) bool {
		return s.Pairs[m.UID] == 0 && (s.Role != Sweep || !s.Checkpoint.Owned.Has(m.UID))
	})
	p.unpaired = s.Destination.Index.Filter(func(m mailstate.Message) bool { return p.originalOf[m.UID] == 0 })

	// The first stage that has anything to do decides.
	var stages []func() error
	switch {
	case s.Role == Sweep:
		stages = []func() error{p.checkBytes, p.identifyAbandoned, p.identify, p.create, p.appendRest}
	case s.IsPartial:
		stages = []func() error{p.checkBytes, p.removeStale, p.appendInPlace, p.copyFlags, p.verify}
	case s.VerifyOnly:
		stages = []func() error{p.identify, p.verify}
	case !s.Source.Exists():
		stages = []func() error{p.identify, p.checkOwnership, p.invalidate, p.removeStale, p.deleteMailbox, p.renewValidity, p.renumber}
	default:
		stages = []func() error{
			p.checkBytes, p.create, p.trustMirror, p.identify, p.checkOwnership, p.probeReset, p.checkUIDs, p.invalidate, p.reset, p.renewValidity, p.raiseModSeq, p.removeStale,
			p.appendInPlace, p.renumber, p.appendRest, p.advanceModSeq, p.touchOlderCopies, p.copyFlags, p.verify,
		}
	}
	for _, stage := range stages {
		if err := stage(); err != nil || len(p.Operations) > 0 {
			return p.Decision, err
		}
	}
	return p.Decision, nil
}

func (p *planner) add(op Operation) { p.Operations = append(p.Operations, op) }

func (p *planner) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

// tolerate reports a message that the destination does not store exactly.
func (p *planner) tolerate(uid uint32, format string, args ...any) error {
	if !p.Inexact {
		return &MessageError{uid, fmt.Errorf(format+"; --inexact accepts that", args...)}
	}
	p.HasAltered = true
	p.warn(format, args...)
	return nil
}

func (p *planner) checkBytes() error {
	if len(p.Altered) == 0 {
		return nil
	}
	for _, m := range p.Source.Index.Filter(func(m mailstate.Message) bool { return p.Altered[m.UID] }) {
		if err := p.tolerate(m.UID, "backend %s has altered the bytes of UID %d", p.DestinationName, m.UID); err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) create() error {
	if !p.Destination.Exists() && (p.Role != Sweep || len(p.missing) > 0) {
		p.add(CreateMailbox{})
	}
	return nil
}

// remove is the only rule for what may be removed. Of messages, it removes those that
// the checkpoint owns, and fillers. It retains each that the source does not have.
func (p *planner) remove(messages mailstate.Index) {
	var redundant, unique mailstate.Index
	for _, m := range messages {
		switch {
		case !p.isRemovable(m):
		case p.originalOf[m.UID] != 0 || p.isFiller(m) || p.HardDelete:
			redundant = append(redundant, m)
		default:
			unique = append(unique, m)
		}
	}
	for batch := range slices.Chunk(unique, p.batchSize()) {
		p.add(Remove{Messages: batch, Retain: true})
	}
	if len(redundant) > 0 {
		p.add(Remove{Messages: redundant})
	}
}

func (p *planner) isRemovable(m mailstate.Message) bool {
	return p.Checkpoint.Owned.Has(m.UID) || p.isFiller(m)
}

func (p *planner) isFiller(m mailstate.Message) bool {
	return p.DestinationDigests[m.UID] == fillerDigest
}

func (p *planner) hasForeignMail() bool {
	return slices.ContainsFunc(p.Destination.Index, func(m mailstate.Message) bool { return !p.isRemovable(m) })
}

// removeStale removes the copies of what the source no longer has, and those that can still get their original's UID.
func (p *planner) removeStale() error {
	p.remove(p.Destination.Index.Filter(func(m mailstate.Message) bool {
		original := p.originalOf[m.UID]
		return original == 0 || p.sharesValidity() && original >= p.Destination.Next
	}))
	return nil
}

func (p *planner) deleteMailbox() error {
	switch {
	case !p.Destination.Exists() || !p.Checkpoint.Created || len(p.Destination.Index) > 0:
	case p.Applied.Deletion || p.HasChildren:
		p.warn("it stays on %s as an empty mailbox", p.DestinationName)
	default:
		p.add(DeleteMailbox{})
	}
	return nil
}

// invalidate changes every copy, so that a delayed STORE with UNCHANGEDSINCE fails (RFC 7162 3.1.3).
func (p *planner) invalidate() error {
	if !p.Checkpoint.Interrupted || p.Mirrors { // A mirror's next pass undoes such a STORE.
		return nil
	}
	flags := toggleAnswered(p.Destination.Index.Filter(func(m mailstate.Message) bool { return m.ModSeq != 0 && p.originalOf[m.UID] != 0 }))
	p.add(Invalidate{flags})
	return nil
}

// toggleAnswered returns messages with the flag \Answered inverted. copyFlags restores it.
func toggleAnswered(messages mailstate.Index) mailstate.Index {
	for i, m := range messages {
		if messages[i].Flags = strings.Join(strings.Fields(strings.Replace(m.Flags, `\Answered`, "", 1)), " "); messages[i].Flags == m.Flags {
			messages[i].Flags = strings.TrimSpace(m.Flags + ` \Answered`)
		}
	}
	return messages
}

const (
	// batchMessages and batchBytes limit one APPEND batch, the unit of retry after a crash.
	batchMessages = 500
	batchBytes    = 32 << 20
)

// batchSize is larger in a large mailbox, since Dovecot reads a whole Maildir after each batch.
func (s *State) batchSize() int {
	if s.BatchMessages > 0 {
		return s.BatchMessages
	}
	return min(max(batchMessages, len(s.Source.Index)/20), 10*batchMessages)
}

// takeBatch returns the first batch of messages.
func (p *planner) takeBatch(messages mailstate.Index) mailstate.Index {
	var size int64
	for i, m := range messages {
		if size += m.Size; i == p.batchSize() || i > 0 && size > batchBytes {
			return messages[:i]
		}
	}
	return messages
}

// appendRest copies the messages that cannot keep their UIDs.
func (p *planner) appendRest() error {
	// Until the hold, the source may assign the UIDs that these would get.
	if p.Role == Copy && p.sharesValidity() && len(p.missing) <= maxDisplaced {
		return nil
	}
	for rest := p.missing; len(rest) > 0; {
		batch := p.takeBatch(rest)
		p.add(Append{Messages: batch})
		rest = rest[len(batch):]
	}
	return nil
}

// selectCopies returns the copies for which test is true, with the flags of their originals if withOriginalFlags is set.
func (p *planner) selectCopies(withOriginalFlags bool, test func(original, copied mailstate.Message) bool) (selected mailstate.Index) {
	for _, copied := range p.Destination.Index {
		if original, paired := p.Source.Index.Find(p.originalOf[copied.UID]); paired && test(original, copied) {
			if withOriginalFlags {
				copied.Flags = original.Flags
			}
			selected = append(selected, copied)
		}
	}
	return selected
}

func haveEqualFlags(a, b mailstate.Message) bool {
	return a.Flags == b.Flags || strings.EqualFold(a.Flags, b.Flags)
}

func (p *planner) copyFlags() error {
	if outdated := p.selectCopies(true, func(original, copied mailstate.Message) bool { return !haveEqualFlags(original, copied) }); len(outdated) > 0 && !p.Applied.Flags {
		p.add(SetFlags{Messages: outdated})
	}
	return nil
}

// verify checks that every message has a copy with its flags and date. The bytes were compared when the two were paired.
func (p *planner) verify() error {
	if !p.Destination.Exists() && p.Role == Final {
		return errors.New("the --with command did not create it on " + p.DestinationName)
	}
	p.Foreign = len(p.unpaired)
	for _, original := range p.Source.Index {
		var err error
		switch copied, paired := p.Destination.Index.Find(p.Pairs[original.UID]); {
		case paired && haveEqualFlags(original, copied) && original.Date == copied.Date:
		case p.Role == Copy && (p.VerifyOnly || !paired):
			return nil // The final pass decides.
		case !paired:
			err = &MessageError{original.UID, fmt.Errorf("UID %d has no copy on %s with the same bytes and date", original.UID, p.DestinationName)}
		case original.Date != copied.Date:
			err = p.tolerate(original.UID, "backend %s has altered the date of UID %d", p.DestinationName, original.UID)
		default:
			err = p.tolerate(original.UID, "UID %d has the flags (%s), but its copy on %s has (%s)", original.UID, original.Flags, p.DestinationName, copied.Flags)
		}
		if err != nil {
			return err
		}
		if p.Pairs[original.UID] != original.UID || !p.sharesValidity() {
			p.Renumbered++
		}
	}
	err := p.verifyUIDs()
	if p.Verified = err == nil && p.Destination.Exists(); p.Role == Copy {
		return nil
	}
	return err
}
