package command

import (
	"iter"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/rename"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing"
)

// list serves LIST, LSUB, RLIST and RLSUB, and XLIST, which came before SPECIAL-USE.
func list(s *session.Session, c *session.Command) error {
	a := s.Account()
	r, err := readListRequest(a, c)
	if err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	if r.remote {
		a.Enable(capability.Referrals)
	}
	if len(r.Patterns) == 0 {
		if !r.LSUB && !r.Extended {
			putDelimiter(s, r.word, r.reference)
		}
		return s.OK()
	}
	if slices.ContainsFunc(r.Patterns, a.View().EnumeratesHiddenUsers) {
		return wire.No("NOPERM", "Other users are not listed; name the one that you want")
	}
	options := tree.Options{
		Content: r.GetContent(), HiddenSubscriptions: r.SelectSubscribed, Remote: r.remote, BackendRemote: r.remote,
		GetReturnOptions: r.getReturnOptions, IsOrphan: rename.IsTemporary,
	}
	found, err := rename.New(a, s).ListRecovered(func() (*tree.Listing, error) { return tree.List(a, r.Patterns, options) })
	if err != nil {
		return err
	}
	if err := putEntries(s, r, found, listing.Merge(a.View(), &r.Query, found.Rows)); err != nil {
		return err
	}
	return replyToListing(s, found)
}

// replyToListing reports to the client any gap. Sync clients delete the mailboxes
// that are missing from a listing which ends in OK.
func replyToListing(s *session.Session, found *tree.Listing) error {
	if found.OwnGap {
		return wire.No("UNAVAILABLE", "Some of your folders are on a server that is unavailable")
	}
	gap := wire.Status{Kind: "NO", Code: "UNAVAILABLE", Text: "Some shared folders are on a server that is unavailable"}
	if found.Incomplete {
		return gap
	} else if found.OtherGap {
		s.Notify(gap)
	}
	return s.OK()
}

// putDelimiter answers an empty pattern with the root of the reference (RFC 3501 6.3.8).
func putDelimiter(s *session.Session, word, reference string) {
	delimiter := s.Account().View().Delimiter(reference)
	root := reference[:strings.IndexByte(reference, delimiter)+1]
	s.Output().PutLine(appendListLine(nil, s, word, []string{`\Noselect`}, delimiter, root))
}

// returnBatch is how many mailboxes' extra responses are held at a time.
// Metadata may be far larger than a status.
const returnBatch, metadataBatch = 500, 25

// putEntries sends a listing, with whatever was asked for about each mailbox.
func putEntries(s *session.Session, r *listRequest, found *tree.Listing, entries iter.Seq[listing.Entry]) error {
	var line []byte
	down := map[*routing.Route]bool{}
	batchSize := returnBatch
	if r.metadata != nil {
		batchSize = metadataBatch
	}
	for batch := range chunkEntries(entries, batchSize) {
		extras, err := returnData(s, r, found, batch, down)
		if err != nil {
			return err
		}
		for i, e := range batch {
			line = appendListLine(line[:0], s, r.word, r.attributes(s.Account(), e), e.Delimiter, e.Text)
			if e.SubscribedBelow {
				line = append(line, ` ("CHILDINFO" ("SUBSCRIBED"))`...)
			}
			if s.Output().PutLine(line); extras != nil {
				s.Output().Put(extras[i])
			}
		}
	}
	return nil
}

// chunkEntries yields entries in batches of up to size. Each batch reuses the memory of the last.
func chunkEntries(entries iter.Seq[listing.Entry], size int) iter.Seq[[]listing.Entry] {
	return func(yield func([]listing.Entry) bool) {
		var batch []listing.Entry
		for e := range entries {
			if batch = append(batch, e); len(batch) == size {
				if !yield(batch) {
					return
				}
				batch = batch[:0]
			}
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}

// attributes adds to an entry's own those that only some requests show.
func (r *listRequest) attributes(a *account.Account, e listing.Entry) []string {
	switch {
	case r.word == "XLIST" && e.Text == "INBOX":
		return append(slices.Clip(e.Attributes), `\Inbox`)
	case r.remote && slices.Contains(e.Attributes, `\Remote`):
		if !r.Extended { // The attribute belongs to LIST-EXTENDED.
			return slices.DeleteFunc(slices.Clone(e.Attributes), func(attribute string) bool { return attribute == `\Remote` })
		}
	case r.remote && r.Extended && !e.Name.IsZero():
		if m := (locator.Mailbox{Name: e.Name}); a.Mailboxes.Lookup(&m) == nil && m.IsReferred() {
			return append(slices.Clip(e.Attributes), `\Remote`) // RFC 5258 3.1
		}
	}
	return e.Attributes
}

func appendListLine(line []byte, s *session.Session, word string, attributes []string, delimiter byte, text string) []byte {
	line = append(append(append(line, "* "...), word...), " ("...)
	for i, attribute := range attributes {
		if i > 0 {
			line = append(line, ' ')
		}
		line = append(line, attribute...)
	}
	line = append(wire.AppendString(append(line, ") "...), string(delimiter)), ' ')
	return s.AppendMailbox(line, s.Account().View().EncodeText(text))
}
