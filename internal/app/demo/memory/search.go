package memory

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapserver"
	mime "github.com/emersion/go-message"
	"github.com/emersion/go-message/mail"
)

func (s *session) Search(kind imapserver.NumKind, criteria *imap.SearchCriteria, _ *imap.SearchOptions) (*imap.SearchData, error) {
	defer s.lock()()
	var data imap.SearchData
	var seqs imap.SeqSet
	var uids imap.UIDSet
	for _, m := range s.selected.pick(imap.SeqSet{{Start: 1}}, nil) {
		if !parse(m).matches(s.selected, criteria) {
			continue
		}
		seqs.AddNum(m.seq)
		uids.AddNum(m.uid)
		data.Max = m.seq
		if kind == imapserver.NumKindUID {
			data.Max = uint32(m.uid)
		}
		if data.Count++; data.Count == 1 {
			data.Min = data.Max
		}
	}
	data.All = seqs
	if kind == imapserver.NumKindUID {
		data.All = uids
	}
	return &data, nil
}

// A searchable is a message with its text decoded.
type searchable struct {
	numbered
	header mail.Header
	text   string
}

func parse(m numbered) *searchable {
	entity, _ := mime.Read(bytes.NewReader(m.body)) // an unknown charset still gives an entity
	if entity == nil {
		return &searchable{numbered: m, text: string(m.body)}
	}
	var text strings.Builder
	_ = entity.Walk(func(_ []int, part *mime.Entity, _ error) error { // search what can be read
		if kind, _, _ := part.Header.ContentType(); strings.HasPrefix(kind, "text/") {
			_, _ = io.Copy(&text, part.Body)
		}
		return nil
	})
	return &searchable{m, mail.Header{Header: entity.Header}, text.String()}
}

func (m *searchable) matches(v *selection, c *imap.SearchCriteria) bool {
	sent, _ := m.header.Date()
	size := int64(len(m.body))
	return size > c.Larger && (c.Smaller == 0 || size < c.Smaller) &&
		between(m.date, c.Since, c.Before) && between(sent, c.SentSince, c.SentBefore) &&
		all(c.Flag, m.has) && !slices.ContainsFunc(c.NotFlag, m.has) &&
		all(c.SeqNum, func(set imap.SeqSet) bool { return v.inSet(set, m.seq, m.uid) }) &&
		all(c.UID, func(set imap.UIDSet) bool { return v.inSet(set, m.seq, m.uid) }) &&
		all(c.Header, func(h imap.SearchCriteriaHeaderField) bool { return inFields(m.header.FieldsByKey(h.Key), h.Value) }) &&
		all(c.Body, func(s string) bool { return containsFold(m.text, s) }) &&
		all(c.Text, func(s string) bool { return containsFold(m.text, s) || inFields(m.header.Fields(), s) }) &&
		all(c.Not, func(not imap.SearchCriteria) bool { return !m.matches(v, &not) }) &&
		all(c.Or, func(or [2]imap.SearchCriteria) bool { return m.matches(v, &or[0]) || m.matches(v, &or[1]) })
}

func all[T any](items []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !holds(item) })
}

// between disregards the time and the zone (RFC 3501 6.4.4).
func between(t, since, before time.Time) bool {
	day := time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
	return !day.Before(since) && (before.IsZero() || day.Before(before))
}

func inFields(fields mime.HeaderFields, s string) bool {
	for fields.Next() {
		if text, _ := fields.Text(); containsFold(text, s) {
			return true
		}
	}
	return false
}

func containsFold(text, s string) bool {
	return strings.Contains(strings.ToLower(text), strings.ToLower(s))
}
