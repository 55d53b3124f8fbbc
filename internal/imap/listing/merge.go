// Package listing merges the LIST rows of several backends into one tree.
//
// It does no I/O. Backends say only which mailboxes exist and which are
// subscribed; matching, parents and child flags are all worked out here, in the
// client's encoding, so the result does not depend on how the tree is split.
package listing

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// An Entry is one line of the answer.
type Entry struct {
	Text       string
	Delimiter  byte
	Attributes []string
	// Name is set for a mailbox that can be selected.
	Name namespace.Name
	// SubscribedBelow asks for CHILDINFO ("SUBSCRIBED").
	SubscribedBelow bool
}

// A node is a level of the tree as the client encodes it. Each row has a node of its
// own, and so has each parent. sortChildren unites those that have the same text.
type node struct {
	text      string
	row       *Row // set if selectable, or in LSUB
	*parent        // set if there are nodes below
	delimiter byte
	matches   bool
	facts
}

// A parent is the part of a node that only those with children need.
type parent struct {
	above    *node
	children []*node
}

// getAttributes returns the attributes that the backend gave.
func (n *node) getAttributes() []string {
	if n.row == nil {
		return nil
	}
	return n.row.Attributes
}

// facts are what is known of a node, and of what lies below it.
type facts uint8

const (
	listed facts = 1 << iota
	selectable
	subscribed
	listedBelow
	subscribedBelow
	unmatchedBelow // something is subscribed that the answer leaves out
)

func (f facts) is(some facts) bool { return f&some != 0 }

type tree struct {
	view     *namespace.View
	query    *Query
	patterns []Pattern
	codec    *namespace.Codec
	top      node
	parents  map[string]*node
	slab     []node // nodes are allocated many at a time
	slabSize int
	// previousParent and previousDelimiter are those of the last row.
	previousParent    *node
	previousDelimiter byte

	described map[description][]string
}

// A description is all that an entry's attributes depend on. Rows that have the
// same attributes mostly share one slice, so its address stands for them.
type description struct {
	facts
	first *string
	count int
}

// Merge answers a query from rows that cover its scopes. The answer is in the
// order of the tree, with INBOX first. Entries may share their attributes.
func Merge(view *namespace.View, q *Query, rows []Row) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		t := tree{view: view, query: q, codec: view.NewCodec(), top: node{parent: new(parent)}, parents: map[string]*node{}, described: map[description][]string{}}
		for _, text := range q.Patterns {
			t.patterns = append(t.patterns, Compile(view.FoldInbox(text)))
		}
		for i := range rows {
			t.add(&rows[i])
		}
		t.walk(&t.top, yield)
	}
}

func (t *tree) add(row *Row) {
	own, below := subscribed, subscribedBelow
	switch {
	case row.Subscription:
	case row.Selectable():
		own, below = listed|selectable, listedBelow
	case row.HasUnlistedChildren:
		own, below = 0, listedBelow
	case row.Has(`\HasChildren`) || row.Has(`\NonExistent`) || row.Name.IsRoot() || row.Name.Owner() != "" && row.Name.Owner() != t.view.Viewer().User:
		// Parents are made up where they are needed. A backend's own would show
		// what is routed elsewhere, or that another user exists.
		return
	default:
		own, below = listed, listedBelow
	}
	text, isSibling, ok := t.codec.Text(row.Name)
	if !ok {
		return
	}
	if !isSibling {
		t.previousParent, t.previousDelimiter = t.findParent(text), t.view.Delimiter(text)
	}
	n := t.addNode(t.previousParent, text, t.previousDelimiter)
	if n.facts = own; own.is(selectable) || row.Subscription && t.query.LSUB {
		n.row = row
	}
	if row.HasUnlistedChildren {
		n.facts |= listedBelow
	}
	// In LSUB, only % makes a parent stand in.
	if row.Subscription && !n.matches && (!t.query.LSUB || slices.ContainsFunc(t.query.Patterns, func(p string) bool { return strings.Contains(p, "%") })) {
		below |= unmatchedBelow
	}
	for n = t.previousParent; n != nil && n.facts&below != below; n = n.above {
		n.facts |= below
	}
}

// findParent finds or makes the level above text, and those above it.
func (t *tree) findParent(text string) *node {
	text, ok := t.view.ParentText(text)
	if !ok {
		return &t.top
	}
	n := t.parents[text]
	if n == nil {
		above := t.findParent(text)
		n = t.addNode(above, text, t.view.Delimiter(text))
		t.parents[text], n.parent = n, &parent{above: above}
	}
	return n
}

func (t *tree) addNode(above *node, text string, delimiter byte) *node {
	if len(t.slab) == 0 {
		t.slabSize = min(2*t.slabSize+8, 512)
		t.slab = make([]node, t.slabSize)
	}
	n := &t.slab[0]
	t.slab, n.text, n.delimiter = t.slab[1:], text, delimiter
	n.matches = t.matches(n)
	above.children = append(above.children, n)
	return n
}

func (t *tree) matches(n *node) bool {
	path, _ := t.view.CutDomain(n.text)
	match := func(p Pattern) bool { return p.Match(n.text, n.delimiter, len(path)) }
	return slices.ContainsFunc(t.patterns, match) ||
		n.text == "INBOX" && slices.ContainsFunc(t.query.Patterns, func(text string) bool { return match(Compile(strings.ToUpper(text))) })
}

// sortChildren sorts the children of above, and unites those that have the same text.
func (t *tree) sortChildren(above *node) []*node {
	sorted := sortByText(above.children)
	united := sorted[:0]
	for _, n := range sorted {
		if len(united) == 0 || united[len(united)-1].text != n.text {
			united = append(united, n)
			continue
		}
		first := united[len(united)-1]
		first.facts, first.row, first.parent = first.facts|n.facts, cmp.Or(first.row, n.row), cmp.Or(first.parent, n.parent)
	}
	if above == &t.top {
		if i := slices.IndexFunc(united, func(n *node) bool { return n.text == "INBOX" }); i > 0 {
			inbox := united[i]
			copy(united[1:], united[:i])
			united[0] = inbox
		}
	}
	return united
}

// walk yields the entries below a node. It reports false if yield has.
func (t *tree) walk(above *node, yield func(Entry) bool) bool {
	for _, n := range t.sortChildren(above) {
		if n.matches && n.selected(t.query) {
			e := Entry{Text: n.text, Delimiter: n.delimiter, Attributes: t.attributes(n), SubscribedBelow: t.query.RecursiveMatch && n.is(subscribedBelow)}
			if n.is(selectable) {
				e.Name = n.row.Name
			}
			if !yield(e) {
				return false
			}
		}
		if n.parent != nil && !t.walk(n, yield) {
			return false
		}
	}
	return true
}

func (t *tree) attributes(n *node) []string {
	given := n.getAttributes()
	d := description{facts: n.facts, count: len(given)}
	if d.count > 0 {
		d.first = &given[0]
	}
	attributes, ok := t.described[d]
	if !ok {
		attributes = n.describe(t.query)
		t.described[d] = attributes
	}
	return attributes
}
