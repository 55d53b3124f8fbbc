package memory

import (
	"bufio"
	"bytes"
	"errors"
	"slices"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"
	"github.com/emersion/go-message/textproto"
)

var errReadOnly = refusal(imap.ResponseCodeNoPerm, "The mailbox was opened read-only")

func (s *session) Fetch(w *imapserver.FetchWriter, set imap.NumSet, options *imap.FetchOptions) error {
	var markSeen func(*entry)
	if !s.selected.readOnly && slices.ContainsFunc(options.BodySection, func(b *imap.FetchItemBodySection) bool { return !b.Peek }) {
		markSeen = func(e *entry) { e.flags = union(e.flags, []imap.Flag{imap.FlagSeen}) }
	}
	return writeMessages(w, s.update(set, markSeen), options)
}

func (s *session) Store(w *imapserver.FetchWriter, set imap.NumSet, change *imap.StoreFlags, _ *imap.StoreOptions) error {
	if s.selected.readOnly {
		return errReadOnly
	}
	stored := s.update(set, func(e *entry) {
		current := slices.Equal(e.flags, e.reported)
		e.store(change)
		if current || !change.Silent { // another client's change is reported in any case
			e.reported = e.flags
		}
	})
	if change.Silent {
		return nil
	}
	_, byUID := set.(imap.UIDSet)
	return writeMessages(w, stored, &imap.FetchOptions{Flags: true, UID: byUID})
}

// update is pick, under the lock, and with other sessions told of a change.
func (s *session) update(set imap.NumSet, change func(*entry)) []numbered {
	defer s.lock()()
	if change != nil {
		s.selected.box.announce()
	}
	return s.selected.pick(set, change)
}

func writeMessages(w *imapserver.FetchWriter, messages []numbered, options *imap.FetchOptions) error {
	for _, m := range messages {
		response := w.CreateMessage(m.seq)
		if err := errors.Join(m.write(response, options), response.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (m *message) write(w *imapserver.FetchResponseWriter, options *imap.FetchOptions) error {
	if options.UID {
		w.WriteUID(m.uid)
	}
	if options.Flags {
		w.WriteFlags(m.flags)
	}
	if options.InternalDate {
		w.WriteInternalDate(m.date)
	}
	if options.RFC822Size {
		w.WriteRFC822Size(int64(len(m.body)))
	}
	if options.Envelope {
		header, _ := textproto.ReadHeader(bufio.NewReader(bytes.NewReader(m.body))) // of a broken one, what it could read
		w.WriteEnvelope(imapserver.ExtractEnvelope(header))
	}
	if options.BodyStructure != nil {
		w.WriteBodyStructure(imapserver.ExtractBodyStructure(bytes.NewReader(m.body)))
	}
	for _, section := range options.BodySection {
		content := m.section(section)
		literal := w.WriteBodySection(section, int64(len(content)))
		_, err := literal.Write(content)
		if err := errors.Join(err, literal.Close()); err != nil {
			return err
		}
	}
	return nil
}

// section serves a whole message itself, as go-imap would rewrite its header.
func (m *message) section(section *imap.FetchItemBodySection) []byte {
	if len(section.Part) > 0 || section.Specifier != imap.PartSpecifierNone {
		return imapserver.ExtractBodySection(bytes.NewReader(m.body), section)
	}
	content := m.body
	if p := section.Partial; p != nil {
		content = content[min(p.Offset, int64(len(content))):]
		content = content[:min(p.Size, int64(len(content)))]
	}
	return content
}

// Expunge leaves the reporting to Poll, which follows every command.
func (s *session) Expunge(_ *imapserver.ExpungeWriter, uids *imap.UIDSet) error {
	if s.selected.readOnly {
		return errReadOnly
	}
	defer s.lock()()
	var named map[imap.UID]bool
	if uids != nil {
		named = uidsOf(s.selected.pick(*uids, nil))
	}
	s.selected.box.expunge(func(m *message) bool { return m.has(imap.FlagDeleted) && (uids == nil || named[m.uid]) })
	return nil
}

func (s *session) Copy(set imap.NumSet, name string) (*imap.CopyData, error) {
	defer s.lock()()
	return s.copyTo(name, s.selected.pick(set, nil))
}

func (s *session) Move(w *imapserver.MoveWriter, set imap.NumSet, name string) error {
	if s.selected.readOnly {
		return errReadOnly
	}
	unlock := s.lock()
	picked := s.selected.pick(set, nil)
	data, err := s.copyTo(name, picked)
	if err == nil {
		moved := uidsOf(picked)
		s.selected.box.expunge(func(m *message) bool { return moved[m.uid] })
	}
	unlock()
	if err != nil {
		return err
	}
	return w.WriteCopyData(data)
}

// copyTo returns no data for no messages, since COPYUID cannot hold an empty set.
func (s *session) copyTo(name string, messages []numbered) (*imap.CopyData, error) {
	box := s.find(name)
	if box == nil {
		return nil, errTryCreate
	}
	if len(messages) == 0 {
		return nil, nil
	}
	data := &imap.CopyData{UIDValidity: box.validity}
	for _, m := range messages {
		data.SourceUIDs.AddNum(m.uid)
		data.DestUIDs.AddNum(box.add(m.body, m.date, m.flags))
	}
	return data, nil
}

func uidsOf(messages []numbered) map[imap.UID]bool {
	uids := map[imap.UID]bool{}
	for _, m := range messages {
		uids[m.uid] = true
	}
	return uids
}
