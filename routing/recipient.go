package routing

import (
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Recipient is a user, and the mailbox that an address names.
type Recipient struct {
	// User is a normalised login name.
	User string
	// Detail is what follows the name in the address, with its delimiter: "+Archive".
	Detail string
	// Mailbox is the folder that Detail names, or else the user's INBOX.
	Mailbox namespace.Name
	// Folder is that folder as the user's client shows it, or "" for INBOX.
	Folder string
}

// Recipient reads an address such as alice+Archive@example.org. A delimiter is
// part of the login name if the table has a route for that name.
func (t *Table) Recipient(address string) (Recipient, error) {
	if stated := t.settings.Login.RecipientDelimiter; stated != nil {
		return t.SplitRecipient(address, *stated)
	}
	return t.SplitRecipient(address, "+")
}

// SplitRecipient is [Table.Recipient] with the given delimiters in place of the setting.
func (t *Table) SplitRecipient(address, delimiters string) (Recipient, error) {
	local, _ := namespace.SplitUser(address)
	domain := address[len(local):]
	// The longest name that has a route wins, and otherwise the shortest.
	for end := len(local); ; {
		user, err := namespace.NormalizeUser(local[:end]+domain, t.settings.Login.DefaultDomain)
		shorter := strings.LastIndexAny(local[:end], delimiters)
		if shorter > 0 && (err != nil || !t.HasOwnRoute(user)) {
			end = shorter
			continue
		}
		if err != nil {
			return Recipient{}, err
		}
		return t.withDetail(user, local[end:]), nil
	}
}

// SharedRecipient reads address as Cyrus's POSTUSER+NAME@DOMAIN, and returns the shared mailbox NAME.
// It reports false if the address has another form, or if a route shows that it is a user's.
func (t *Table) SharedRecipient(address string) (mailbox namespace.Name, ok bool) {
	local, written := namespace.SplitUser(address)
	postUser, path, _ := strings.Cut(local, "+")
	anyUser, err := namespace.NormalizeUser("x"+address[len(local):], t.settings.Login.DefaultDomain)
	if path == "" || err != nil {
		return namespace.Name{}, false
	}
	if r, err := t.SplitRecipient(address, "+"); err == nil && t.HasOwnRoute(r.User) {
		return namespace.Name{}, false
	}
	_, domain := namespace.SplitUser(anyUser)
	roots := []namespace.Name{namespace.Shared(domain)}
	if postUser == "" && !t.KnowsDomain(written) {
		roots = append(roots, namespace.Shared("")) // Without virtdomains, Cyrus ignores the domain.
	}
	// The address has the hierarchy delimiter of the Cyrus for which it was written. The longest route decides.
	longest := -1
	for _, root := range roots {
		for _, delimiter := range []string{"/", "."} {
			name, err := namespace.FromSegments(append([]string{root.Key()}, strings.Split(decodeDetail(path), delimiter)...))
			if length := len(t.Lookup(name).Root.Key()); err == nil && length > longest {
				mailbox, longest = name, length
			}
		}
	}
	return mailbox, longest >= 0
}

// decodeDetail reads a mailbox name in modified UTF-7 or in UTF-8.
func decodeDetail(detail string) string {
	if text, isUTF7 := namespace.DecodeUTF7(detail); isUTF7 {
		return text
	}
	return detail
}

// HasOwnRoute reports whether some route is for this very user, or a folder of theirs.
func (t *Table) HasOwnRoute(user string) bool {
	inbox := namespace.Inbox(user)
	return t.Lookup(inbox).Root == inbox || len(t.Beneath(inbox)) > 0
}

func (t *Table) withDetail(user, detail string) Recipient {
	r := Recipient{User: user, Detail: detail, Mailbox: namespace.Inbox(user)}
	if len(detail) <= 1 {
		return r
	}
	view := namespace.ClientView(t.Layout(user), namespace.Viewer{User: user, DefaultDomain: t.settings.Login.DefaultDomain})
	personal := view.Spaces(namespace.Personal)
	if len(personal) == 0 {
		return r
	}
	text := personal[0].Prefix + decodeDetail(detail[1:])
	folder, err := view.ParseText(text)
	if err != nil || folder.Root() != r.Mailbox {
		return r
	}
	r.Mailbox, r.Folder = folder, text
	return r
}

// RecipientDelimiters are the characters that may separate a user from a detail.
const RecipientDelimiters = "+-_=.#~!$&^|"

func checkRecipientDelimiter(delimiters *string) error {
	if delimiters != nil && strings.Trim(*delimiters, RecipientDelimiters) != "" {
		return fmt.Errorf("recipient_delimiter: %q may hold only characters from %s", *delimiters, RecipientDelimiters)
	}
	return nil
}
