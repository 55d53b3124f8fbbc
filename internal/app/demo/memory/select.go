package memory

import (
	"cmp"
	"slices"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"
)

// A selection is a mailbox as one client believes it to be. Sequence numbers
// come from here, so they change only when the client is told.
type selection struct {
	box      *mailbox
	readOnly bool
	known    []entry
	next     imap.UID // the client has heard of no message from here on
}

// An entry is a message, and its flags as last reported.
type entry struct {
	*message
	reported []imap.Flag
}

// A numbered is a snapshot of a message, safe to use without the lock.
type numbered struct {
	message
	seq uint32
}

func (s *session) Select(name string, options *imap.SelectOptions) (*imap.SelectData, error) {
	defer s.lock()()
	box := s.find(name)
	if box == nil {
		return nil, errMissing
	}
	s.selected = &selection{box: box, readOnly: options.ReadOnly}
	s.selected.syncNewMessages()
	data := &imap.SelectData{
		Flags: box.flags(), NumMessages: uint32(len(box.messages)), UIDNext: box.next, UIDValidity: box.validity,
		FirstUnseenSeqNum: uint32(1 + slices.IndexFunc(box.messages, func(m *message) bool { return !m.has(imap.FlagSeen) })),
	}
	if !options.ReadOnly {
		data.PermanentFlags = append(box.flags(), imap.FlagWildcard)
	}
	return data, nil
}

func (s *session) Unselect() error {
	s.selected = nil
	return nil
}

func (s *session) Poll(w *imapserver.UpdateWriter, allowExpunge bool) error {
	_, err := s.report(w, allowExpunge)
	return err
}

func (s *session) Idle(w *imapserver.UpdateWriter, stop <-chan struct{}) error {
	for {
		changed, err := s.report(w, true)
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-stop:
			return nil
		}
	}
}

// report brings the client up to date, and returns a channel that is closed
// when it no longer is.
func (s *session) report(w *imapserver.UpdateWriter, allowExpunge bool) (<-chan struct{}, error) {
	unlock := s.lock()
	v := s.selected
	if v == nil {
		unlock()
		return nil, nil
	}
	var updates []func() error
	for i := len(v.known) - 1; i >= 0; i-- {
		seq, uid, flags := uint32(i+1), v.known[i].uid, v.known[i].flags
		if v.known[i].expunged && allowExpunge {
			v.known = slices.Delete(v.known, i, i+1)
			updates = append(updates, func() error { return w.WriteExpunge(seq) })
		} else if !slices.Equal(flags, v.known[i].reported) {
			v.known[i].reported = flags
			updates = append(updates, func() error { return w.WriteMessageFlags(seq, uid, flags) })
		}
	}
	if v.syncNewMessages() {
		count := uint32(len(v.known))
		updates = append(updates, func() error { return w.WriteNumMessages(count) })
	}
	changed := v.box.changed
	unlock()

	for _, update := range updates {
		if err := update(); err != nil {
			return nil, err
		}
	}
	return changed, nil
}

func (v *selection) syncNewMessages() bool {
	before := len(v.known)
	for _, m := range v.box.messages {
		if m.uid >= v.next {
			v.known = append(v.known, entry{m, m.flags})
		}
	}
	v.next = v.box.next
	return len(v.known) > before
}

// pick returns the messages of a set that still exist, after applying change, if
// there is one, to each.
func (v *selection) pick(set imap.NumSet, change func(*entry)) []numbered {
	var picked []numbered
	for i := range v.known {
		if e, seq := &v.known[i], uint32(i+1); !e.expunged && v.inSet(set, seq, e.uid) {
			if change != nil {
				change(e)
			}
			picked = append(picked, numbered{*e.message, seq})
		}
	}
	return picked
}

func (v *selection) inSet(set imap.NumSet, seq uint32, uid imap.UID) bool {
	switch set := set.(type) {
	case imap.SeqSet:
		return slices.ContainsFunc(set, func(r imap.SeqRange) bool { return inRange(seq, r.Start, r.Stop, uint32(len(v.known))) })
	case imap.UIDSet:
		return slices.ContainsFunc(set, func(r imap.UIDRange) bool { return inRange(uid, r.Start, r.Stop, v.known[len(v.known)-1].uid) })
	}
	return false
}

// inRange takes an end of 0 for "*", and the ends in either order (RFC 3501 9).
func inRange[N ~uint32](n, from, to, last N) bool {
	from, to = cmp.Or(from, last), cmp.Or(to, last)
	return min(from, to) <= n && n <= max(from, to)
}
