// Package imapurl parses, builds and resolves IMAP URLs (RFC 5092).
//
// It also knows the mailbox-list form (;TYPE=) and the relative-path
// references of RFC 2192 and its revision drafts, which RFC 5092 withdrew,
// and the access identifiers of RFC 5593.
//
// A [URL] holds decoded values; only its text is percent-encoded. A search or
// section that [Parse] accepts cannot end an IMAP command early, so it can be
// put into one as it is. Every other field needs the usual quoting.
//
// A URLAUTH token covers the exact text of its URL, which [URL.String] does
// not keep. Pass such a URL on as it came, or edit it with [Cut].
package imapurl

import (
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// DefaultPort is the port of a URL that names none.
const DefaultPort = "143"

// AnyAuth is the Auth that lets the client choose the mechanism.
const AnyAuth = "*"

// URL names a server, a list of mailboxes, a mailbox, a search in one, or a
// message or a part of it. A field that the URL lacks has its zero value.
type URL struct {
	User string // whom to log in as, and whose names Mailbox is in
	Auth string // a SASL mechanism or AnyAuth; with neither User nor Auth, the login is anonymous
	Host string // host or host:port, with an IPv6 address in brackets

	Mailbox     string // in UTF-8; a pattern, if List is set
	List        string // "LIST" or "LSUB"
	UIDValidity uint32
	Search      string // the arguments of a SEARCH command

	UID     uint32
	Section string // what stands between the brackets of BODY[]
	Partial *Range

	Expire    time.Time // needs Access
	Access    string    // URLAUTH: "anonymous", "authuser", "user+NAME", "submit+NAME", ...
	Mechanism string    // URLAUTH; empty in the rump that is given to GENURLAUTH
	Token     string    // URLAUTH; empty in a rump
}

// Range is a range of a message's or part's bytes.
type Range struct {
	Offset uint32
	Length uint32 // 0: to the end
}

// String returns the range as a URL writes it: "0.1024", or "512".
func (r Range) String() string {
	if r.Length == 0 {
		return decimal(r.Offset)
	}
	return decimal(r.Offset) + "." + decimal(r.Length)
}

// Kind is the kind of thing that a URL names.
type Kind int

// The kinds of URL.
const (
	KindServer  Kind = iota // imap://host/
	KindList                // imap://host/pattern;TYPE=LIST
	KindMailbox             // imap://host/mailbox
	KindSearch              // imap://host/mailbox?criteria
	KindMessage             // imap://host/mailbox/;UID=n, with or without a section and a range
)

// Kind reports what u names.
func (u *URL) Kind() Kind {
	switch {
	case u.List != "":
		return KindList
	case u.Mailbox == "":
		return KindServer
	case u.UID != 0:
		return KindMessage
	case u.Search != "":
		return KindSearch
	default:
		return KindMailbox
	}
}

// Address returns the host and port to connect to, as [net.Dial] takes them.
func (u *URL) Address() string {
	host, port, err := net.SplitHostPort(u.Host)
	if err != nil {
		host = strings.Trim(u.Host, "[]")
	}
	if port == "" {
		port = DefaultPort
	}
	return net.JoinHostPort(host, port)
}

// String returns the URL's text, or an absolute-path reference if it has no
// Host. Fields that do not belong to its [Kind] are left out.
func (u *URL) String() string {
	text := u.path()
	if u.Kind() == KindSearch {
		text += "?" + escape(u.Search, bchars)
	}
	if u.Host == "" {
		return text
	}
	return "imap://" + u.userinfo() + u.hostText() + text
}

func (u *URL) userinfo() string {
	if u.User == "" && u.Auth == "" {
		return ""
	}
	return escape(u.User, achars) + parameter(";AUTH=", escape(u.Auth, achars)) + "@"
}

func (u *URL) hostText() string {
	text := escape(u.Host, hostChars+":[]")
	if addr, err := netip.ParseAddr(u.Host); err == nil && addr.Is6() {
		return "[" + text + "]"
	}
	return text
}

func (u *URL) path() string {
	text := "/" + EscapeMailbox(u.Mailbox)
	switch kind := u.Kind(); {
	case kind == KindServer:
		return text
	case kind == KindList:
		return text + ";TYPE=" + escape(u.List, achars)
	case u.UIDValidity != 0:
		text += ";UIDVALIDITY=" + decimal(u.UIDValidity)
	}
	if u.UID == 0 {
		return text
	}
	// A slash in a header field's name would start a path segment.
	text += "/;UID=" + decimal(u.UID) + parameter("/;SECTION=", escape(u.Section, achars))
	if u.Partial != nil {
		text += "/;PARTIAL=" + u.Partial.String()
	}
	return text + u.urlauth()
}

func (u *URL) urlauth() string {
	if u.Access == "" {
		return ""
	}
	text := ";URLAUTH=" + escape(u.Access, achars)
	if !u.Expire.IsZero() {
		text = ";EXPIRE=" + u.Expire.Format(time.RFC3339Nano) + text
	}
	if u.Token != "" {
		text += ":" + escape(u.Mechanism, achars) + ":" + escape(u.Token, achars)
	}
	return text
}

func parameter(name, value string) string {
	if value == "" {
		return ""
	}
	return name + value
}

func decimal(n uint32) string { return strconv.FormatUint(uint64(n), 10) }
