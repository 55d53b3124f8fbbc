// Package extension computes which IMAP extensions a client may be offered, from
// the backends' capabilities and the cluster's settings. It does no I/O.
//
// A client is offered an extension only if the proxy supplies it, or every
// backend that the client's mailboxes may be on supports it. A backend that has
// never been seen is taken to support everything, so an offer can narrow later.
package extension

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
)

// supplied is what the proxy does by itself, whatever its backends are.
const supplied = "IMAP4rev1 LITERAL+ ID ENABLE NAMESPACE UNSELECT CHILDREN MAILBOX-REFERRALS " +
	"LIST-EXTENDED LIST-STATUS SPECIAL-USE UTF8=ACCEPT COMPRESS=DEFLATE NOTIFY"

// An extension is a capability that every backend within reach must support.
type extension struct {
	name string
	// needs is what a backend must have, if not the extension itself.
	needs string
}

// AppendLimit is the capability and the status item of RFC 7889.
const AppendLimit = "APPENDLIMIT"

var extensions = [...]extension{
	{name: "IDLE"}, {name: "UIDPLUS"}, {"MOVE", "UIDPLUS"}, {name: "MULTIAPPEND"}, {name: "BINARY"},
	{name: "CONDSTORE"}, {name: "QRESYNC"}, {name: "CREATE-SPECIAL-USE"}, {name: "STATUS=SIZE"}, {name: "OBJECTID"},
	{name: "ESEARCH"}, {name: "SEARCHRES"}, {name: "WITHIN"}, {name: "SEARCH=FUZZY"}, {name: "CONTEXT=SEARCH"}, {name: "I18NLEVEL=1"},
	{name: "SORT"}, {name: "SORT=DISPLAY"}, {name: "ESORT"}, {name: "THREAD=REFERENCES"}, {name: "THREAD=REFS"}, {name: "THREAD=ORDEREDSUBJECT"},
	{name: "PREVIEW"}, {name: "SAVEDATE"}, {"REPLACE", "REPLACE UIDPLUS"}, {name: "MULTISEARCH"},
	{name: "ACL"}, {"RIGHTS=texk", "ACL RIGHTS"}, {"LIST-MYRIGHTS", "ACL"}, {name: "QUOTA"}, {name: "METADATA"}, {"LIST-METADATA", "METADATA"},
	{name: "QUOTASET"}, {name: "QUOTA=RES-STORAGE"}, {name: "QUOTA=RES-MESSAGE"}, {name: "QUOTA=RES-MAILBOX"}, {name: "QUOTA=RES-ANNOTATION-STORAGE"},
	{name: "CATENATE"}, {name: "URL-PARTIAL"}, {name: "URLAUTH"}, {name: "URLAUTH=BINARY"}, {name: AppendLimit},
	{"IMAP4rev2", "IDLE UIDPLUS BINARY ESEARCH SEARCHRES STATUS=SIZE"},
}

// Supports reports whether a backend has a capability. It knows those that come
// with a value, and those that another implies.
func Supports(c *backend.Capabilities, name string) bool {
	switch name {
	case AppendLimit, "RIGHTS":
		_, valued := c.Value(name)
		return valued || c.Has(name)
	case "CONDSTORE":
		return c.Has(name) || c.Has("QRESYNC") // RFC 7162 3.2.3
	}
	return c.Has(name)
}

// An Offer is the extensions that some backends all support.
type Offer struct {
	lacks       uint64 // a bit for each of extensions
	appendLimit int64  // the least that any states, or 0
}

// OfferOf returns what one backend supports. Nil stands for everything.
func OfferOf(c *backend.Capabilities) (o Offer) {
	if c == nil {
		return o
	}
	if limit, stated := c.Value(AppendLimit); stated {
		o.appendLimit, _ = strconv.ParseInt(limit, 10, 64)
	}
	for i, e := range extensions {
		for need := range strings.SplitSeq(cmp.Or(e.needs, e.name), " ") {
			if !Supports(c, need) {
				o.lacks |= 1 << i
			}
		}
	}
	return o
}

// And returns what both offers hold.
func (o Offer) And(other Offer) Offer {
	if other.appendLimit > 0 && (o.appendLimit <= 0 || other.appendLimit < o.appendLimit) {
		o.appendLimit = other.appendLimit
	}
	o.lacks |= other.lacks
	return o
}

// Lacking names the extensions that the offer goes without.
func (o Offer) Lacking() (names []string) {
	for i, e := range extensions {
		if o.lacks&(1<<i) != 0 {
			names = append(names, e.name)
		}
	}
	return names
}

// LostSince names the extensions that an earlier offer had and this one lacks.
func (o Offer) LostSince(earlier Offer) []string {
	return Offer{lacks: o.lacks &^ earlier.lacks}.Lacking()
}

// format returns the offer as a capability list, plus the forced capabilities.
func (o Offer) format(forced []string) string {
	var b strings.Builder
	b.Grow(1024)
	b.WriteString(supplied)
	for i, e := range extensions {
		if o.lacks&(1<<i) != 0 || e.name == AppendLimit && slices.ContainsFunc(forced, isAppendLimit) {
			continue
		}
		b.WriteByte(' ')
		if b.WriteString(e.name); e.name == AppendLimit && o.appendLimit > 0 {
			b.WriteString("=" + strconv.FormatInt(o.appendLimit, 10))
		}
	}
	for _, name := range forced {
		if !strings.HasPrefix(name, "AUTH=") && name != "LITERAL-" && !List(b.String()).Has(name) {
			b.WriteString(" " + name)
		}
	}
	return b.String()
}

func isAppendLimit(name string) bool { return strings.HasPrefix(name, AppendLimit) }
