// Package product holds what is peculiar to Dovecot, Cyrus and Courier, in a
// file for each. It does no I/O, and the rest of the program asks it rather than
// testing for a product's name. Package control administers the same products.
package product

import "regexp"

// A Product is one maker's IMAP server. Values can be compared with ==.
type Product interface {
	// String returns the product's name.
	String() string
	// MasterLogin says what the server does with the SASL authorization
	// identity, which names the user whom a master acts for.
	MasterLogin() MasterLogin
	// Setup returns what an operator must configure on the server, for a master of
	// this name and a proxy at this address.
	Setup(master, proxy string) Setup

	// Quirks returns where the product departs from what the RFCs lead one to expect.
	Quirks() Quirks

	acl() aclDialect
	// matches reports whether a server is this product.
	matches(greeting string, has func(capability string) bool) bool
	// reason reads a refused login that bears no response code.
	reason(text string) Reason
}

// The products.
var (
	Dovecot Product = dovecot{}
	Cyrus   Product = cyrus{}
	Courier Product = courier{}
	// Unknown is any other server. Only the RFCs are assumed of it.
	Unknown Product = unknown{}
)

// A MasterLogin is what a server does with the user whom a master names.
type MasterLogin int

// A server that is not known may do either.
const (
	MasterUnproven MasterLogin = iota
	// MasterActsForUser: the session is the user's, or else the login is refused.
	MasterActsForUser
	// MasterActsForItself: the name is ignored, and the session is the master's own.
	MasterActsForItself
)

// A Setup holds lines for an operator, most of them from the server's own
// configuration. A part is nil if the product needs nothing for it.
type Setup struct {
	// Master lets a master log in for any user.
	Master []string
	// Rights gives such a session the user's rights, and not the master's.
	Rights []string
	// Trust makes the server believe the client's address that a proxy forwards. A
	// product that needs it punishes wrong passwords by address.
	Trust []string
}

// Quirks are the ways of one product that the proxy must work around, or can use.
type Quirks struct {
	// Alters is the messages whose bytes it may not store as they are given.
	Alters MessageQuirks
	// MakesParents: it makes a mailbox of every missing parent, and deletes none that has children.
	MakesParents bool
	// ChecksDestinationFirst: COPY and MOVE to a missing mailbox get TRYCREATE even if they name no message.
	ChecksDestinationFirst bool
	// SpecialUseLocks: it neither renames nor deletes a mailbox that has a special use.
	SpecialUseLocks bool
	// ActsForAnyName: a master login succeeds for a user who does not exist.
	ActsForAnyName bool
	// AnswersXLIST: its responses to XLIST have that name, and mark the INBOX. Others answer as to LIST.
	AnswersXLIST bool
	// IgnoresFinalDelimiter: "Sent/" names the mailbox "Sent" in every command.
	IgnoresFinalDelimiter bool
	// ReportsOwnAppends: what a session appends to its selected mailbox can be fetched at once.
	ReportsOwnAppends bool
	// CachesClosedMailboxes: a session ends if it opens a mailbox again whose UIDVALIDITY has been set meanwhile.
	CachesClosedMailboxes bool
	// SubscribesParents: LSUB shows the parents of subscriptions as \Noselect, whatever the pattern is.
	SubscribesParents bool
	// HidesStaleSubscriptions: LSUB leaves out a mailbox that no longer exists, which only LIST (SUBSCRIBED) shows.
	HidesStaleSubscriptions bool
	// SelectsSpecialUse: it takes LIST (SPECIAL-USE) even while it does not announce that extension.
	SelectsSpecialUse bool
	// ScansForEachList: a LIST costs as much for a narrow pattern as for a wide one, since it reads every mailbox's ACL.
	ScansForEachList bool
	// ListsRemoteMailboxes: LIST already shows all that RLIST does.
	ListsRemoteMailboxes bool
	// ExpandsMetadataMailboxes: GETMETADATA takes a list of mailboxes, and SETMETADATA a pattern.
	ExpandsMetadataMailboxes bool
	// GarblesMailboxID: STATUS gives a MAILBOXID from freed memory if another item is asked for too.
	GarblesMailboxID bool
	// NotifiesInUTF8: the names in its notifications (RFC 5465) may not be in modified UTF-7.
	NotifiesInUTF8 bool
	// ExistenceEntry is a metadata entry that the master itself may ask for in any
	// mailbox. It is refused only if the mailbox does not exist.
	ExistenceEntry string
	// ServerEntryPatterns, if set, returns the wildcard patterns with which to read the server's
	// own private metadata, because DEPTH infinity is unsafe there.
	ServerEntryPatterns func() []string
	// Posters, if set, are the identifiers of which one needs the right p before
	// mail is delivered straight to a folder.
	Posters []string
	// RealMailboxItem is the FETCH item that names where a virtual mailbox's message is stored.
	RealMailboxItem string
	// HomeFiles are the files that it keeps in a home directory, without their leading dot.
	HomeFiles []string
	// IdentityItem is the STATUS item that is equal for two names of one mailbox. A product without it has no aliases of namespaces.
	IdentityItem string
	// MasksNUL: BODY[] shows a stored NUL as the byte 0x80.
	MasksNUL bool
	// Placeholder matches the message that it shows in place of a file that it cannot read.
	Placeholder *regexp.Regexp
}

// Recognize tells a product by the text of its greeting and by its
// capabilities, which has is asked for in upper case. An operator can change the
// greeting, and some capabilities appear only after login, so a server that is
// Unknown at first may be recognized later.
func Recognize(greeting string, has func(capability string) bool) Product {
	// Courier comes first, since to mistake it for another would be unsafe.
	for _, p := range []Product{Courier, Cyrus, Dovecot} {
		if p.matches(greeting, has) {
			return p
		}
	}
	return Unknown
}

type unknown struct{}

func (unknown) String() string                         { return "an unknown server" }
func (unknown) MasterLogin() MasterLogin               { return MasterUnproven }
func (unknown) Setup(string, string) Setup             { return Setup{} }
func (unknown) matches(string, func(string) bool) bool { return false }

func (unknown) Quirks() Quirks { return Quirks{Alters: AnyMessage} }

// acl counts the words of the other products as naming no user.
func (unknown) acl() aclDialect {
	return aclDialect{groups: []string{"$"}, words: []string{Owner, "authenticated", "anonymous"}, rules: []combineRule{combineByUnion, combineByPrecedence}}
}

// reason tries Cyrus's words, since a Cyrus can hide its name until after login.
func (unknown) reason(text string) Reason { return Cyrus.reason(text) }
