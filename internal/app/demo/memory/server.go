// Package memory is a small IMAP server that keeps its mail in memory.
//
// go-imap speaks the protocol, and this package is the store behind it. That
// library's own store will not do for a real client: it cannot share a mailbox,
// lets EXAMINE write, leaves children behind in RENAME, and reports each expunge
// of a MOVE twice.
//
// One lock guards all of a server's mail, and is never held while talking to a
// client. A message is immutable but for its flags, which are replaced whole.
package memory

import (
	"io"
	"log"
	"maps"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"
)

// SharedPrefix starts the name of a mailbox that all users have in common.
const SharedPrefix = "shared/"

const (
	inbox     = "INBOX"
	delimiter = '/'
)

// A Server holds mailboxes for a fixed set of users.
type Server struct {
	protocol *imapserver.Server
	accounts map[string]*account

	mu       sync.Mutex
	shared   map[string]*mailbox
	validity uint32 // the last UIDVALIDITY given out
}

type account struct {
	password   string
	mailboxes  map[string]*mailbox
	subscribed map[string]bool
}

// New returns a server for users with these passwords. They have no mailboxes
// yet, not even INBOX.
func New(passwords map[string]string) *Server {
	s := &Server{
		accounts: map[string]*account{},
		shared:   map[string]*mailbox{},
		validity: uint32(time.Now().Unix()), // so that a client forgets an earlier run
	}
	for user, password := range passwords {
		s.accounts[user] = &account{password, map[string]*mailbox{}, map[string]bool{}}
	}
	s.protocol = imapserver.New(&imapserver.Options{
		NewSession: func(*imapserver.Conn) (imapserver.Session, *imapserver.GreetingData, error) {
			return &session{server: s}, nil, nil
		},
		Caps: imap.CapSet{
			imap.CapIMAP4rev1: {}, imap.CapLiteralPlus: {}, imap.CapNamespace: {}, imap.CapUIDPlus: {},
			imap.CapMove: {}, imap.CapChildren: {}, imap.CapListExtended: {}, imap.CapListStatus: {},
			imap.CapSpecialUse: {}, imap.CapESearch: {}, imap.CapStatusSize: {},
		},
		InsecureAuth: true,
		Logger:       log.New(io.Discard, "", 0), // it reports every client that hangs up
	})
	return s
}

// Serve accepts clients until the server is closed.
func (s *Server) Serve(listener net.Listener) error { return s.protocol.Serve(listener) }

// Close ends every connection.
func (s *Server) Close() error { return s.protocol.Close() }

// AddMailbox makes a mailbox for a user, with a special use unless that is
// empty. Everyone who can see the mailbox is subscribed to it.
func (s *Server) AddMailbox(user, name string, use imap.MailboxAttr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	box := s.newMailbox()
	box.use = use
	s.tree(s.accounts[user], name)[name] = box
	for _, a := range s.accounts {
		if s.tree(a, name)[name] == box {
			a.subscribed[name] = true
		}
	}
}

// Deliver adds a message to a mailbox that AddMailbox has made.
func (s *Server) Deliver(user, name string, body []byte, date time.Time, flags ...imap.Flag) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tree(s.accounts[user], name)[name].add(body, date, flags)
}

// CopyUser replaces a user's own mail on another server by a copy, with the same UIDs.
func (s *Server) CopyUser(user string, to *Server) {
	s.mu.Lock()
	from, copies := s.accounts[user], map[string]*mailbox{}
	for name, box := range from.mailboxes {
		copies[name] = &mailbox{validity: box.validity, next: box.next, use: box.use, changed: make(chan struct{})}
		for _, m := range box.messages {
			copies[name].messages = append(copies[name].messages, new(*m))
		}
	}
	subscribed, validity := maps.Clone(from.subscribed), s.validity
	s.mu.Unlock()

	to.mu.Lock()
	defer to.mu.Unlock()
	a := to.accounts[user]
	maps.DeleteFunc(a.subscribed, func(name string, _ bool) bool { return !strings.HasPrefix(name, SharedPrefix) })
	maps.Copy(a.subscribed, subscribed)
	a.mailboxes, to.validity = copies, max(to.validity, validity)
}

// tree returns the mailboxes among which a name belongs.
func (s *Server) tree(a *account, name string) map[string]*mailbox {
	if strings.HasPrefix(name, SharedPrefix) {
		return s.shared
	}
	return a.mailboxes
}

func (s *Server) visible(a *account) map[string]*mailbox {
	all := maps.Clone(a.mailboxes)
	maps.Copy(all, s.shared)
	return all
}

func (s *Server) newMailbox() *mailbox {
	s.validity++
	return &mailbox{validity: s.validity, next: 1, changed: make(chan struct{})}
}

func refusal(code imap.ResponseCode, text string) error {
	return &imap.Error{Type: imap.StatusResponseTypeNo, Code: code, Text: text}
}
