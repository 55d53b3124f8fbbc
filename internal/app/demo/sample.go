package demo

import (
	"fmt"
	"mime"
	"strings"
	"time"

	"github.com/emersion/go-imap/v2"

	"github.com/imapproxy/imapproxy/internal/app/demo/memory"
	"github.com/imapproxy/imapproxy/routing"
)

const password = "demo"

var (
	users    = []string{"alice", "bob"}
	backends = []string{"mail1", "mail2", "archive"}
)

// referring is the backend that clients are referred to.
const referring = "archive"

var routes = []struct {
	name, backend, about string
	mode                 routing.Mode
}{
	{name: "default", backend: "mail1", about: "Alice's INBOX, and all that has no other route"},
	{name: "user/bob", backend: "mail2", about: "all of Bob's mail"},
	{name: "user/alice/Archive", backend: "archive", about: "one branch of Alice's tree"},
	{name: "shared/announce", backend: "mail2", about: "a folder that both share"},
	{name: "shared/lists", backend: referring, about: "by referral only, so not in LIST", mode: routing.ModeRefer},
}

// folders are where the routes say that they are, under their backends' names.
var folders = []struct {
	backend, user, name string
	use                 imap.MailboxAttr
	mail                []letter
}{
	{"mail1", "alice", "INBOX", "", []letter{
		{"demo", "Welcome to imapproxy", 0, "Your INBOX is on mail1, your Archive on archive, and\nShared Folders/announce on mail2. Your client sees one server.\n\nMove this message to Archive, and it goes from one backend to another."},
		{"bob", "Lunch at the café?", 0, "My mail is on mail2, but I connect to the same address as you.\n\nTwelve o'clock?"},
	}},
	{"mail1", "alice", "Drafts", imap.MailboxAttrDrafts, nil},
	{"mail1", "alice", "Sent", imap.MailboxAttrSent, []letter{{"alice", "Where is the old mail?", 2, "I moved it to the archive server. It is still under Archive."}}},
	{"mail1", "alice", "Trash", imap.MailboxAttrTrash, nil},
	{"archive", "alice", "Archive", imap.MailboxAttrArchive, []letter{{"demo", "This message is on the archive backend", 90, "The route user/alice/Archive leads here."}}},
	{"archive", "alice", "Archive/Receipts", "", []letter{{"shop", "Your order of two disks", 400, "A route covers a whole subtree, so this folder is on archive too."}}},
	{"mail2", "bob", "INBOX", "", []letter{{"demo", "Welcome, Bob", 0, "The route user/bob puts all of your own mail on mail2."}}},
	{"mail2", "bob", "Drafts", imap.MailboxAttrDrafts, nil},
	{"mail2", "bob", "Sent", imap.MailboxAttrSent, nil},
	{"mail2", "bob", "Trash", imap.MailboxAttrTrash, nil},
	{"mail2", "bob", memory.SharedPrefix + "announce", "", []letter{{"demo", "Everyone sees this folder", 1, "What Alice copies here, Bob can read."}}},
	{"archive", "bob", memory.SharedPrefix + "lists", "", []letter{{"demo", "You followed a referral", 1, "The proxy told your client where this folder is, and your client\nfetched this message from that server itself (RFC 2193)."}}},
}

// A letter is a sample message.
type letter struct {
	from, subject string
	daysOld       int
	text          string
}

// sampleBackends returns the backends by name, each with its mail.
func sampleBackends(now time.Time) map[string]*memory.Server {
	passwords := map[string]string{}
	for _, user := range users {
		passwords[user] = password
	}
	servers := map[string]*memory.Server{}
	for _, name := range backends {
		servers[name] = memory.New(passwords)
	}
	for i, folder := range folders {
		server := servers[folder.backend]
		server.AddMailbox(folder.user, folder.name, folder.use)
		for j, l := range folder.mail {
			date := now.AddDate(0, 0, -l.daysOld)
			var flags []imap.Flag
			if l.daysOld > 1 {
				flags = []imap.Flag{imap.FlagSeen}
			}
			server.Deliver(folder.user, folder.name, l.format(fmt.Sprint(i, ".", j), date), date, flags...)
		}
	}
	return servers
}

func (l letter) format(id string, date time.Time) []byte {
	message := fmt.Sprintf(`From: %s@example.org
To: team@example.org
Subject: %s
Date: %s
Message-ID: <%s.%d@example.org>
MIME-Version: 1.0
Content-Type: text/plain; charset=utf-8

%s
`, l.from, mime.QEncoding.Encode("utf-8", l.subject), date.Format(time.RFC1123Z), id, date.Unix(), l.text)
	return []byte(strings.ReplaceAll(message, "\n", "\r\n"))
}
