package namespace

import (
	"cmp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// DiscoverLayout returns the layout of a server that announces the given namespaces,
// whose prefixes are in wire form.
//
// One namespace stands for each class: the first, but among personal ones the first that
// contains INBOX. A further one becomes a subtree, named for its prefix: "#news." is shared/#news.
func DiscoverLayout(announced []Space) *Layout {
	var spaces []Space
	for _, s := range announced {
		prefix, ok := DecodeUTF7(s.Prefix)
		if !ok || slices.ContainsFunc(spaces, func(earlier Space) bool { return earlier.Prefix == prefix }) {
			continue
		}
		if s.Prefix = prefix; len(s.Delimiter) != 1 {
			s.Delimiter = "/" // A flat namespace holds a hierarchy as well as any.
		}
		if s.couriers = s.Class == SharedMail && prefix == "#shared." && isCouriers(announced); s.couriers {
			s.Class = OtherUsers
		}
		spaces = append(spaces, s)
	}
	var l Layout
	for i, s := range spaces {
		if i != findPrimarySpace(spaces, s.Class) {
			if s.Root = chooseRoot(s, l.Spaces); s.Root == "" {
				continue
			}
		}
		l.Spaces = append(l.Spaces, s)
	}
	if len(l.Spaces) == 0 {
		l.Spaces = []Space{{Class: Personal}}
	}
	return &l
}

// findPrimarySpace returns the index of the space that stands for class.
func findPrimarySpace(spaces []Space, class Class) int {
	if i := slices.IndexFunc(spaces, Space.containsInbox); i >= 0 && class == Personal {
		return i
	}
	return slices.IndexFunc(spaces, func(s Space) bool { return s.Class == class })
}

// unprefixedLevel names the subtree of a further namespace whose prefix is empty.
const unprefixedLevel = "Unprefixed"

// chooseRoot returns a Root for s that none of earlier has, or "" if its prefix is no valid level.
func chooseRoot(s Space, earlier []Space) string {
	for _, level := range []string{strings.TrimSuffix(cmp.Or(s.Prefix, unprefixedLevel), s.Delimiter), s.Prefix} {
		root := s.Class.rootLevel() + "/" + escape(level, '/')
		if isPrintableSegment(level) && !slices.ContainsFunc(earlier, func(other Space) bool { return other.Class == s.Class && other.Root == root }) {
			return root
		}
	}
	return ""
}

// isCouriers reports whether some namespaces are those that Courier announces.
func isCouriers(announced []Space) bool {
	return slices.EqualFunc(announced, []string{"INBOX.", "#shared.", "shared."}, func(s Space, prefix string) bool { return s.Prefix == prefix })
}

// AddCyrusSpaces adds the namespaces that a Cyrus did not announce. It leaves
// out the personal one until the user has an INBOX. disable_user_namespace and
// disable_shared_namespace remove theirs from NAMESPACE and LIST, but names in them still open.
func (l *Layout) AddCyrusSpaces() {
	style := Layout{Delimiter: l.Spaces[0].Delimiter}
	// Only the classic style has a personal prefix, or shared names without one.
	if slices.ContainsFunc(l.Spaces, func(s Space) bool { return s.Class != OtherUsers && (s.Class == Personal) == (s.Prefix != "") }) {
		style.Style = "classic"
	}
	for _, usual := range style.spaces() {
		if !slices.ContainsFunc(l.Spaces, func(s Space) bool { return s.Class == usual.Class || s.Prefix == usual.Prefix }) {
			l.Spaces = append(l.Spaces, usual)
		}
	}
}

// ParseSpaces reads the data of a NAMESPACE response. Prefixes stay in wire form.
func ParseSpaces(p *wire.Parser) (spaces []Space) {
	for i, class := range []Class{Personal, OtherUsers, SharedMail} {
		if i > 0 {
			p.Space()
		}
		if p.AcceptKeyword("NIL") {
			continue
		}
		for p.Expect('('); p.Err() == nil && !p.Accept(')'); p.Accept(' ') {
			p.Expect('(')
			space := Space{Class: class, Prefix: p.AString()}
			space.Delimiter, _ = p.Space().NString()
			for p.Accept(' ') {
				p.Value()
			}
			p.Expect(')')
			spaces = append(spaces, space)
		}
	}
	return spaces
}

// AreAnnounced reports whether spaces are just those of a NAMESPACE response, as [ParseSpaces] has read them.
func AreAnnounced(spaces, announced []Space) bool {
	return slices.EqualFunc(spaces, announced, func(s, a Space) bool {
		return s.announcedAs() == a.Class && encodeUTF7(s.Prefix) == a.Prefix && s.Delimiter == a.Delimiter
	})
}
