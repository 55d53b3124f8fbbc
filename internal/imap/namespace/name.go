// Package namespace holds canonical mailbox names and the views that encode them.
//
// Every mailbox in the cluster has exactly one [Name]. A [View] encodes names
// for one user on one side of the proxy, and all translation goes from one
// view to a Name and on to another view. No other package edits a mailbox name.
//
// A view never gives two mailboxes the same encoding. The package does no I/O,
// and its values are immutable, but for a [Usage].
package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Separator parts the segments of a [Name.Key]. No segment can hold it.
const Separator = "\x00"

const (
	userRoot   = "user" + Separator
	sharedRoot = "shared"
)

// A Name is the canonical name of a mailbox: an owner's root and a path below
// it. Names are comparable. The zero Name names nothing.
type Name struct{ key string }

// Inbox returns the root of a user's tree, which is also that user's INBOX.
// The user is a normalised login name, with or without a domain.
func Inbox(user string) Name { return Name{userRoot + user} }

// Shared returns the root of a domain's shared mailboxes. The domain may be empty.
func Shared(domain string) Name {
	if domain == "" {
		return Name{sharedRoot}
	}
	return Name{sharedRoot + "@" + domain}
}

// FromKey reverses [Name.Key].
func FromKey(key string) Name { return Name{key} }

// Key returns the name's segments, root included, joined by [Separator]. The
// key of an ancestor is a prefix of it, so lookups need not allocate.
func (n Name) Key() string { return n.key }

// IsZero reports whether n names nothing.
func (n Name) IsZero() bool { return n.key == "" }

// Root returns the root of the tree that n is in.
func (n Name) Root() Name {
	start := 0
	if strings.HasPrefix(n.key, userRoot) {
		start = len(userRoot)
	}
	if i := strings.IndexByte(n.key[start:], Separator[0]); i >= 0 {
		return Name{n.key[:start+i]}
	}
	return n
}

// IsRoot reports whether n is a user's INBOX or the top of the shared mailboxes.
func (n Name) IsRoot() bool { return n.Root() == n }

// Owner returns the user whose tree holds n, or "" for a shared mailbox.
func (n Name) Owner() string {
	if owner, ok := strings.CutPrefix(n.Root().key, userRoot); ok {
		return owner
	}
	return ""
}

// Domain returns the domain that n belongs to, or "".
func (n Name) Domain() string {
	_, domain := SplitUser(n.Root().key)
	return domain
}

// InDomain returns the same mailbox of the same local owner in another domain.
func (n Name) InDomain(domain string) Name {
	root := n.Root().key
	local, _ := SplitUser(root)
	return Name{joinUser(local, domain) + n.key[len(root):]}
}

// Parent returns the name one level up. A root has none.
func (n Name) Parent() (parent Name, ok bool) {
	if n.IsRoot() {
		return Name{}, false
	}
	return Name{n.key[:strings.LastIndexByte(n.key, Separator[0])]}, true
}

// Child returns the name that lies the given segments below n.
func (n Name) Child(segments ...string) Name {
	if len(segments) == 0 {
		return n
	}
	return Name{n.key + Separator + strings.Join(segments, Separator)}
}

// Contains reports whether other is n or lies below it.
func (n Name) Contains(other Name) bool {
	return n.key != "" && strings.HasPrefix(other.key, n.key) &&
		(len(other.key) == len(n.key) || other.key[len(n.key)] == Separator[0])
}

// Below returns the segments that lead from ancestor, which contains n, to n.
func (n Name) Below(ancestor Name) []string {
	if len(n.key) == len(ancestor.key) {
		return nil
	}
	return strings.Split(n.key[len(ancestor.key)+1:], Separator)
}

// Rebase returns the name that n gets when its ancestor from is renamed to.
func (n Name) Rebase(from, to Name) Name { return Name{to.key + n.key[len(from.key):]} }

// String returns the name as operators write it: user/alice@example.org/Archive.
// A slash inside a segment is written =2F, and a control character like =u0009.
func (n Name) String() string {
	segments := strings.Split(n.key, Separator)
	for i, segment := range segments {
		segments[i] = escape(escapeControls(segment), '/')
	}
	return strings.Join(segments, "/")
}

// ParseName reads a name in the form of [Name.String], or one of Cyrus's
// internal names (example.com!user.mc^coy, user.alice.Drafts).
func ParseName(text string) (Name, error) {
	segments, internal := splitInternal(text)
	if !internal {
		segments = strings.Split(text, "/")
		for i, segment := range segments {
			segments[i] = unescapeControls(unescape(segment, '/'))
		}
	}
	name, err := FromSegments(segments)
	if err != nil {
		return Name{}, fmt.Errorf("mailbox name %q: %w", text, err)
	}
	return name, nil
}

// FromSegments builds a name from all its segments, those of its root included.
// Owners and domains are normalised as login names are.
func FromSegments(segments []string) (Name, error) {
	for _, segment := range segments {
		if err := checkSegment(segment); err != nil {
			return Name{}, err
		}
	}
	if len(segments) > 1 && segments[0] == "user" {
		user, err := NormalizeUser(segments[1], "")
		return Inbox(user).Child(segments[2:]...), err
	}
	if len(segments) > 0 {
		if local, domain := SplitUser(segments[0]); local == sharedRoot && !strings.HasSuffix(segments[0], "@") {
			return Shared(lowerASCII(domain)).Child(segments[1:]...), nil
		}
	}
	return Name{}, errors.New("must start with user/NAME, shared or shared@DOMAIN")
}

func splitInternal(text string) (segments []string, ok bool) {
	domain, path, qualified := strings.Cut(text, "!")
	if !qualified || strings.Contains(domain, "/") {
		if domain, path = "", text; !strings.HasPrefix(text, "user.") {
			return nil, false
		}
	}
	segments = strings.Split(path, ".")
	for i, segment := range segments {
		segments[i] = strings.ReplaceAll(segment, "^", ".")
	}
	if len(segments) > 1 && segments[0] == "user" {
		segments[1] = joinUser(segments[1], domain)
		return segments, true
	}
	return append([]string{joinUser(sharedRoot, domain)}, segments...), true
}

// checkSegment refuses what a server could resolve to some other mailbox.
func checkSegment(segment string) error {
	switch {
	case len(segment) > len("..") && needsNoEncoding(segment):
	case segment == "":
		return errors.New("a level of the name is empty")
	case segment == "." || segment == "..":
		return fmt.Errorf("a level of the name is %q", segment)
	case !utf8.ValidString(segment):
		return errors.New("the name is not UTF-8")
	case strings.ContainsAny(segment, "\x00\r\n"):
		return errors.New("the name holds a NUL or a line break")
	}
	return nil
}

// isPrintableSegment reports whether segment is valid, and has no control character.
func isPrintableSegment(segment string) bool {
	return checkSegment(segment) == nil && !strings.ContainsFunc(segment, unicode.IsControl)
}

// ParentsFirst returns a map's names in order, so that each comes before those below it.
func ParentsFirst[V any](byName map[Name]V) []Name {
	return slices.SortedFunc(maps.Keys(byName), func(a, b Name) int { return cmp.Compare(a.Key(), b.Key()) })
}

// MarshalText implements [encoding.TextMarshaler].
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = ParseName(string(text))
	return err
}
