package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A Class is one of the three kinds of namespace in RFC 2342.
type Class string

// The classes, in the order of a NAMESPACE response.
const (
	Personal   Class = "personal"
	OtherUsers Class = "other_users"
	SharedMail Class = "shared"
)

// rootLevel returns the first level of a [Space.Root] in the class.
func (c Class) rootLevel() string {
	if c == SharedMail {
		return sharedRoot
	}
	return "~"
}

// A Layout says how mailboxes are named, toward clients or on a backend. It is
// either one of Cyrus's two styles or an explicit list of spaces. The zero
// Layout is the alternate style with "/".
type Layout struct {
	// Style is "alternate" or "classic".
	Style string `json:"style,omitempty"`
	// Delimiter parts the levels of a name. It is the default for Spaces too.
	Delimiter string `json:"delimiter,omitempty"`
	// OtherUsers and Shared replace the style's prefixes, less the delimiter.
	OtherUsers string `json:"other_users,omitempty"`
	Shared     string `json:"shared,omitempty"`
	// AltFolders is the level under which names that shadow a prefix appear.
	AltFolders string `json:"alt_folders,omitempty"`
	// Disable turns off the classes other_users or shared.
	Disable []Class `json:"disable,omitempty"`
	// HideUsers refuses to list other users unless they are named (RFC 2342 example 5.8).
	HideUsers bool `json:"hide_users,omitempty"`
	// ExplicitInbox encodes another user's inbox ~mark/INBOX instead of ~mark.
	ExplicitInbox bool `json:"explicit_inbox,omitempty"`
	// QualifyUsers encodes other users with their domain.
	QualifyUsers bool `json:"qualify_users,omitempty"`
	// Spaces lists the namespaces outright, in place of a style.
	Spaces []Space `json:"spaces,omitempty"`
}

// A Space is one namespace of a [Layout].
type Space struct {
	Class     Class  `json:"class"`
	Prefix    string `json:"prefix"`
	Delimiter string `json:"delimiter,omitempty"`
	// Root is the subtree that the space shows: "shared/news" in the viewer's
	// domain, or "~/mh" in a user's tree. It defaults to the whole class.
	Root string `json:"root,omitempty"`
	// Extensions are added to the NAMESPACE response (RFC 2342 example 5.6).
	Extensions map[string][]string `json:"extensions,omitempty"`

	// couriers marks Courier's namespace of other users. It is announced as a
	// shared one, and only a pattern that starts with its prefix lists it.
	couriers bool
}

func (s *Space) announcedAs() Class {
	if s.couriers {
		return SharedMail
	}
	return s.Class
}

// containsInbox reports whether s is a personal namespace whose prefix covers the name INBOX.
func (s Space) containsInbox() bool {
	return s.Class == Personal && (s.Prefix == "" || isInbox(strings.TrimSuffix(s.Prefix, s.Delimiter)))
}

// IsComplete reports whether the layout says what the namespaces are, rather
// than only adjusting ones that a backend announces.
func (l *Layout) IsComplete() bool {
	return l.Style+l.Delimiter+l.OtherUsers+l.Shared != "" || len(l.Spaces) > 0
}

// Check reports the first error in the layout.
func (l *Layout) Check() error {
	if l.Style != "" && l.Style != "alternate" && l.Style != "classic" {
		return fmt.Errorf("style: %q is not one of alternate, classic", l.Style)
	}
	if len(l.Spaces) > 0 && l.Style+l.OtherUsers+l.Shared != "" {
		return errors.New("spaces: cannot be combined with style, other_users or shared")
	}
	for _, class := range l.Disable {
		if class != OtherUsers && class != SharedMail {
			return fmt.Errorf("disable: %q is not one of other_users, shared", class)
		}
	}
	spaces := l.spaces()
	for i, space := range spaces {
		if err := space.check(l.altFolders()); err != nil {
			return err
		}
		for _, earlier := range spaces[:i] {
			if earlier.Prefix == space.Prefix {
				return fmt.Errorf("prefix: %q is used by two namespaces", space.Prefix)
			}
			if earlier.Class == space.Class && slices.Equal(earlier.path(), space.path()) {
				return fmt.Errorf("root: %q and %q show the same mailboxes; give one another root", earlier.Prefix, space.Prefix)
			}
		}
	}
	return nil
}

// CheckAnnouncement reports the first requirement of RFC 2342 that announcing the layout
// would violate. It is not part of Check, so that such a layout in a stored table still loads.
func (l *Layout) CheckAnnouncement(hasInbox bool) error {
	spaces := l.spaces()
	for _, s := range spaces {
		for _, name := range slices.Sorted(maps.Keys(s.Extensions)) {
			// TRANSLATION (RFC 5255) is the only extension on the standards track.
			if upper := strings.ToUpper(name); !strings.HasPrefix(upper, "X-") && upper != "TRANSLATION" {
				return fmt.Errorf("extensions: %q must start with X- (RFC 2342 section 5)", name)
			}
		}
	}
	if hasInbox && !slices.ContainsFunc(spaces, func(s Space) bool { return s.containsInbox() && len(s.path()) == 0 }) {
		return errors.New(`spaces: INBOX must be in a personal namespace (RFC 2342 section 2); add one without a root, whose prefix is "" or INBOX and the delimiter`)
	}
	return nil
}

func (s *Space) check(altFolders string) error {
	if s.Class != Personal && s.Class != OtherUsers && s.Class != SharedMail {
		return fmt.Errorf("class: %q is not one of personal, other_users, shared", s.Class)
	}
	const delimiters = `/ . \ : | ; , !`
	if !slices.Contains(strings.Fields(delimiters), s.Delimiter) {
		return fmt.Errorf("delimiter: %q is not one of %s", s.Delimiter, delimiters)
	}
	if !isPrintableSegment(altFolders) || strings.ContainsAny(altFolders, "*%^="+s.Delimiter) || isInbox(altFolders) {
		return fmt.Errorf("alt_folders: %q is not a plain folder name", altFolders)
	}
	if s.Prefix != "" {
		for level := range strings.SplitSeq(strings.TrimSuffix(s.Prefix, s.Delimiter), s.Delimiter) {
			if !isPrintableSegment(level) || strings.ContainsAny(level, "*%") {
				return fmt.Errorf("prefix: %q has an empty level, a wildcard or a control character", s.Prefix)
			}
		}
		first, _, _ := strings.Cut(s.Prefix, s.Delimiter)
		if first == altFolders || isInbox(first) && s.Class != Personal {
			return fmt.Errorf("prefix: %q is reserved", s.Prefix)
		}
	}
	top, _, _ := strings.Cut(s.Root, "/")
	if s.Root != "" && top != s.Class.rootLevel() {
		return fmt.Errorf("root: %q must start with ~ (personal, other_users) or shared (shared)", s.Root)
	}
	for _, segment := range s.path() {
		if err := checkSegment(segment); err != nil {
			return fmt.Errorf("root: %w", err)
		}
	}
	for name, values := range s.Extensions {
		if len(values) == 0 || slices.ContainsFunc(append([]string{name}, values...), func(s string) bool { return !isPrintableSegment(s) }) {
			return fmt.Errorf("extensions: %q needs a printable name and at least one printable value", name)
		}
	}
	return nil
}

// path returns the segments of Root below the top of the class.
func (s *Space) path() []string {
	segments := strings.Split(s.Root, "/")[1:]
	for i, segment := range segments {
		segments[i] = unescape(segment, '/')
	}
	return segments
}

func (l *Layout) altFolders() string { return cmp.Or(l.AltFolders, "Alt Folders") }

// spaces expands a style and fills in defaults.
func (l *Layout) spaces() []Space {
	delimiter := cmp.Or(l.Delimiter, "/")
	prefix := func(level string) string {
		if level == "" {
			return ""
		}
		return strings.TrimSuffix(level, delimiter) + delimiter
	}
	spaces := slices.Clone(l.Spaces)
	if len(spaces) == 0 {
		personal, others, shared := "", "Other Users", "Shared Folders"
		if l.Style == "classic" {
			personal, others, shared = inbox, "user", ""
		}
		spaces = []Space{
			{Class: Personal, Prefix: prefix(personal)},
			{Class: OtherUsers, Prefix: prefix(cmp.Or(l.OtherUsers, others))},
			{Class: SharedMail, Prefix: prefix(cmp.Or(l.Shared, shared))},
		}
	}
	for i := range spaces {
		spaces[i].Delimiter = cmp.Or(spaces[i].Delimiter, delimiter)
	}
	return spaces
}

const inbox = "INBOX"

// isInbox reports whether a level reads INBOX in any case (RFC 3501 5.1).
func isInbox(level string) bool { return len(level) == len(inbox) && strings.EqualFold(level, inbox) }
