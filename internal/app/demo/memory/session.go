package memory

import (
	"io"
	"maps"
	"strings"
	"time"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"
)

var (
	errMissing   = refusal(imap.ResponseCodeNonExistent, "No such mailbox")
	errTryCreate = refusal(imap.ResponseCodeTryCreate, "No such mailbox")
	errExists    = refusal(imap.ResponseCodeAlreadyExists, "The mailbox exists")
	errBadName   = refusal(imap.ResponseCodeCannot, "A mailbox cannot have that name")
)

// A session is one client. This file has the commands that name a mailbox.
type session struct {
	server   *Server
	account  *account
	selected *selection
}

var _ imapserver.SessionIMAP4rev2 = (*session)(nil)

// lock takes the server's lock, and returns the function that releases it.
func (s *session) lock() func() {
	s.server.mu.Lock()
	return s.server.mu.Unlock
}

func (s *session) tree(name string) map[string]*mailbox { return s.server.tree(s.account, name) }

func (s *session) find(name string) *mailbox { return s.tree(name)[name] }

func (s *session) Close() error { return nil }

func (s *session) Login(user, password string) error {
	a := s.server.accounts[user]
	if a == nil || a.password != password {
		return imapserver.ErrAuthFailed
	}
	s.account = a
	return nil
}

func (s *session) Namespace() (*imap.NamespaceData, error) {
	return &imap.NamespaceData{
		Personal: []imap.NamespaceDescriptor{{Delim: delimiter}},
		Shared:   []imap.NamespaceDescriptor{{Prefix: SharedPrefix, Delim: delimiter}},
	}, nil
}

func (s *session) Create(name string, _ *imap.CreateOptions) error {
	defer s.lock()()
	name = strings.TrimSuffix(name, "/") // RFC 3501 6.3.3
	if err := s.checkNew(name); err != nil {
		return err
	}
	s.tree(name)[name] = s.server.newMailbox()
	return nil
}

func (s *session) checkNew(name string) error {
	switch {
	case strings.Contains("/"+name+"/", "//") || name+"/" == SharedPrefix:
		return errBadName
	case s.find(name) != nil:
		return errExists
	}
	return nil
}

func (s *session) Delete(name string) error {
	defer s.lock()()
	box := s.find(name)
	switch {
	case box == nil:
		return errMissing
	case name == inbox:
		return refusal(imap.ResponseCodeCannot, "INBOX cannot be deleted")
	}
	box.expunge(func(*message) bool { return true })
	delete(s.tree(name), name)
	return nil
}

func (s *session) Rename(from, to string, _ *imap.RenameOptions) error {
	defer s.lock()()
	if err := s.checkNew(to); err != nil {
		return err
	}
	if from == inbox && s.find(inbox) != nil {
		s.emptyInboxInto(to)
		return nil
	}
	if strings.HasPrefix(to, from+"/") {
		return errBadName
	}
	moved := map[string]*mailbox{}
	for name, box := range s.tree(from) {
		if within(name, from) {
			moved[to+name[len(from):]] = box
		}
	}
	if len(moved) == 0 {
		return errMissing
	}
	for name := range moved {
		if s.find(name) != nil {
			return errExists
		}
	}
	maps.DeleteFunc(s.tree(from), func(name string, _ *mailbox) bool { return within(name, from) })
	maps.Copy(s.tree(to), moved)
	return nil
}

// emptyInboxInto renames INBOX, which stays, as do its children (RFC 3501 6.3.5).
func (s *session) emptyInboxInto(name string) {
	box := s.server.newMailbox()
	s.tree(name)[name] = box
	s.find(inbox).expunge(func(m *message) bool {
		box.add(m.body, m.date, m.flags)
		return true
	})
}

func within(name, root string) bool { return name == root || strings.HasPrefix(name, root+"/") }

func (s *session) Subscribe(name string) error {
	defer s.lock()()
	s.account.subscribed[name] = true
	return nil
}

func (s *session) Unsubscribe(name string) error {
	defer s.lock()()
	delete(s.account.subscribed, name)
	return nil
}

func (s *session) Status(name string, _ *imap.StatusOptions) (*imap.StatusData, error) {
	defer s.lock()()
	box := s.find(name)
	if box == nil {
		return nil, errMissing
	}
	return box.status(name), nil
}

func (s *session) Append(name string, literal imap.LiteralReader, options *imap.AppendOptions) (*imap.AppendData, error) {
	body, err := io.ReadAll(literal) // go-imap bounds its size
	if err != nil {
		return nil, err
	}
	if int64(len(body)) != literal.Size() {
		return nil, io.ErrUnexpectedEOF
	}
	date := options.Time
	if date.IsZero() {
		date = time.Now()
	}
	defer s.lock()()
	box := s.find(name)
	if box == nil {
		return nil, errTryCreate
	}
	return &imap.AppendData{UIDValidity: box.validity, UID: box.add(body, date, options.Flags)}, nil
}
