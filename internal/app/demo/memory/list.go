package memory

import (
	"maps"
	"slices"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
)

func (s *session) List(w *imapserver.ListWriter, reference string, patterns []string, options *imap.ListOptions) error {
	if len(patterns) == 0 {
		return w.WriteList(&imap.ListData{Attrs: []imap.MailboxAttr{imap.MailboxAttrNoSelect}, Delim: delimiter})
	}
	compiled := make([]listing.Pattern, len(patterns))
	for i, pattern := range patterns {
		compiled[i] = listing.Compile(reference + pattern)
	}
	rows := s.rows(options, func(name string) bool {
		return slices.ContainsFunc(compiled, func(p listing.Pattern) bool { return p.Match(name, delimiter, len(name)) })
	})
	for _, row := range rows {
		if err := w.WriteList(row); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) rows(options *imap.ListOptions, matches func(string) bool) []*imap.ListData {
	defer s.lock()()
	boxes := s.server.visible(s.account)
	hasChildren := map[string]bool{}
	for name := range boxes {
		markParents(hasChildren, name)
	}

	// Parents stand in for what the pattern hides (RFC 3501 6.3.8, RFC 5258 3.5).
	wanted, standIns := maps.Keys(boxes), hasChildren
	if options.SelectSubscribed {
		wanted, standIns = maps.Keys(s.account.subscribed), map[string]bool{}
		for name := range wanted {
			if options.SelectRecursiveMatch && !matches(name) {
				markParents(standIns, name)
			}
		}
	}
	names := slices.AppendSeq(slices.Collect(wanted), maps.Keys(standIns))
	slices.Sort(names)

	var rows []*imap.ListData
	for _, name := range slices.Compact(names) {
		box := boxes[name]
		if !matches(name) || options.SelectSpecialUse && (box == nil || box.use == "") {
			continue
		}
		row := describe(name, box, hasChildren[name])
		if s.account.subscribed[name] && (options.SelectSubscribed || options.ReturnSubscribed) {
			row.Attrs = append(row.Attrs, imap.MailboxAttrSubscribed)
		}
		if options.SelectSubscribed && standIns[name] {
			row.ChildInfo = &imap.ListDataChildInfo{Subscribed: true}
		}
		rows = append(rows, row)
	}
	return rows
}

func describe(name string, box *mailbox, hasChildren bool) *imap.ListData {
	row := &imap.ListData{Mailbox: name, Delim: delimiter, Attrs: []imap.MailboxAttr{imap.MailboxAttrHasNoChildren}}
	if hasChildren {
		row.Attrs[0] = imap.MailboxAttrHasChildren
	}
	if box == nil {
		row.Attrs = append(row.Attrs, imap.MailboxAttrNoSelect)
		return row
	}
	if box.use != "" {
		row.Attrs = append(row.Attrs, box.use)
	}
	row.Status = box.status(name)
	return row
}

func markParents(parents map[string]bool, name string) {
	for i := range len(name) {
		if name[i] == delimiter {
			parents[name[:i]] = true
		}
	}
}
