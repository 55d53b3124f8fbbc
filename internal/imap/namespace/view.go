package namespace

import (
	"errors"
	"slices"
	"strings"
)

// ErrOutside reports a well-formed name that no mailbox can have in a view: the
// top of a namespace, a class that is turned off, or another domain.
var ErrOutside = errors.New("the name is outside every namespace")

// A Viewer is the user for whom a view encodes names.
type Viewer struct {
	// User is the normalised login name, or "" for an anonymous user.
	User string
	// DefaultDomain is the domain that canonical names leave out.
	DefaultDomain string
	// Admin sees every user's tree alike, in every domain unless User has one.
	Admin bool
	// UTF8 says that names travel as UTF-8, not as modified UTF-7.
	UTF8 bool
}

// A View encodes canonical names for one user. It works on text, which is always
// UTF-8; [View.Parse] and [View.Encode] add the encoding of the wire.
type View struct {
	viewer Viewer
	domain string
	inbox  Name // zero for an anonymous user
	spaces []space
	alt    string

	hideUsers, explicitInbox, qualifyUsers bool
	// backend is set toward a server, whose own aliases must never be encoded.
	backend bool
	// cyrus follows Cyrus's conventions, as every view toward a client does.
	cyrus bool
	// suffix ends names in @domain, as Cyrus does for its administrators.
	suffix bool
	usage  *Usage // nil unless the view records usage
}

type space struct {
	Space
	root Name   // zero for other users
	top  string // the name of the level that the prefix stands for
	off  bool   // turned off: it still reserves its prefix
	// subtree is the key of Root below its tree's root, with a leading Separator. It is "" for a whole class.
	subtree string
}

// findRoot returns the top of what s shows in the tree that has the root tree.
func (s *space) findRoot(tree Name) Name { return Name{tree.key + s.subtree} }

func (s *space) delimiter() byte { return s.Delimiter[0] }

// ClientView returns the view that a client gets.
func ClientView(l *Layout, viewer Viewer) *View {
	if viewer.Admin {
		// The administrator's view takes nothing from the layout but its delimiter.
		delimiter := l.spaces()[0].Delimiter
		l = &Layout{Delimiter: delimiter, Spaces: []Space{{Class: OtherUsers, Prefix: "user" + delimiter}, {Class: SharedMail}}}
	}
	v := newView(l, viewer)
	v.cyrus, v.suffix = true, v.seesAllDomains()
	return v
}

// BackendView returns the view toward a server with the given layout. Cyrus has
// conventions of its own, and shows even one domain's administrator the domain.
func BackendView(l *Layout, viewer Viewer, cyrus bool) *View {
	v := newView(l, viewer)
	v.backend, v.cyrus, v.suffix = true, cyrus, cyrus && viewer.Admin
	if v.suffix && v.written(v.domain) != "" {
		v.spaces = slices.DeleteFunc(v.spaces, func(s space) bool { return s.Class == Personal }) // INBOX takes no domain.
	}
	return v
}

func newView(l *Layout, viewer Viewer) *View {
	v := &View{
		viewer: viewer, alt: l.altFolders(),
		hideUsers: l.HideUsers, explicitInbox: l.ExplicitInbox, qualifyUsers: l.QualifyUsers,
	}
	_, v.domain = SplitUser(viewer.User)
	if viewer.User != "" {
		v.inbox = Inbox(viewer.User)
	}
	spaces := l.spaces()
	v.spaces = make([]space, 0, len(spaces))
	for _, s := range spaces {
		resolved := space{Space: s, top: strings.TrimSuffix(s.Prefix, s.Delimiter), off: slices.Contains(l.Disable, s.Class)}
		resolved.subtree = Name{}.Child(s.path()...).key
		switch {
		case s.Class == SharedMail:
			resolved.root = Shared(v.domain).Child(s.path()...)
		case v.inbox.IsZero():
			resolved.off = true
		case s.Class == Personal:
			resolved.root = v.inbox.Child(s.path()...)
		}
		v.spaces = append(v.spaces, resolved)
	}
	return v
}

func (v *View) seesAllDomains() bool { return v.viewer.Admin && v.domain == "" }

func (v *View) seesDomain(domain string) bool { return domain == v.domain || v.seesAllDomains() }

// seesUsersOf reports whether users of a domain can have shared something with the viewer. On Cyrus they cannot.
func (v *View) seesUsersOf(domain string) bool {
	return v.seesDomain(domain) || !v.viewer.Admin && (!v.backend || !v.cyrus) && (domain != "" || v.viewer.DefaultDomain != "")
}

// Viewer returns the user whose view this is.
func (v *View) Viewer() Viewer { return v.viewer }

// Spaces returns the namespaces of a class, with their prefixes as text. The one for the whole class is first.
func (v *View) Spaces(class Class) []Space {
	var spaces []Space
	for _, s := range v.spaces {
		switch {
		case s.Class != class || s.off:
		case s.subtree == "":
			spaces = slices.Insert(spaces, 0, s.Space)
		default:
			spaces = append(spaces, s.Space)
		}
	}
	return spaces
}

// Announced is Spaces for a NAMESPACE response.
func (v *View) Announced(class Class) []Space {
	var spaces []Space
	for _, s := range v.spaces {
		if s.announcedAs() == class && !s.off {
			spaces = append(spaces, s.Space)
		}
	}
	return spaces
}

// Has reports whether the view has a namespace of a class.
func (v *View) Has(class Class) bool {
	return slices.ContainsFunc(v.spaces, func(s space) bool { return s.Class == class && !s.off })
}

// HasSubtreeSpaces reports whether some namespace shows only a part of its class.
func (v *View) HasSubtreeSpaces() bool {
	return slices.ContainsFunc(v.spaces, func(s space) bool { return s.subtree != "" })
}

// findSpaceByPrefix returns the space that a name falls in: the one with the longest prefix.
func (v *View) findSpaceByPrefix(text string) *space {
	var best *space
	for i := range v.spaces {
		s := &v.spaces[i]
		if (strings.HasPrefix(text, s.Prefix) || text == s.top) && (best == nil || len(s.Prefix) > len(best.Prefix)) {
			best = s
		}
	}
	return best
}

// findSpaceByRoot returns the space that encodes a name: the one with the deepest root.
func (v *View) findSpaceByRoot(n Name) *space {
	if v.suffix && n.Owner() == "" {
		n = n.InDomain(v.domain) // One space shows every domain's shared mailboxes.
	}
	var best, others *space
	for i := range v.spaces {
		switch s := &v.spaces[i]; {
		case s.Class == OtherUsers:
			if (others == nil || len(s.subtree) > len(others.subtree)) && s.findRoot(n.Root()).Contains(n) {
				others = s
			}
		case s.root.Contains(n) && (best == nil || len(s.root.key) > len(best.root.key)):
			best = s
		}
	}
	if best == nil && n.Owner() != "" && (n.Root() != v.inbox || v.viewer.Admin) {
		return others
	}
	return best
}

// Delimiter returns the hierarchy delimiter that applies to a name.
func (v *View) Delimiter(text string) byte {
	if s := v.findSpaceByPrefix(text); s != nil {
		return s.delimiter()
	}
	return v.inboxDelimiter()
}

// spaceAt returns the space that shows all of a subtree, if there is one.
func (v *View) spaceAt(root Name) *space {
	for i := range v.spaces {
		if s := &v.spaces[i]; s.root == root && s.Class != OtherUsers {
			return s
		}
	}
	return nil
}

func (v *View) inboxDelimiter() byte {
	if s := v.spaceAt(v.inbox); s != nil {
		return s.delimiter()
	}
	if len(v.spaces) > 0 {
		return v.spaces[0].delimiter()
	}
	return '/'
}

// FoldInbox puts a first level that reads INBOX in upper case.
func (v *View) FoldInbox(text string) string {
	if n := len(inbox); len(text) >= n && text[:n] != inbox && isInbox(text[:n]) && (len(text) == n || text[n] == v.inboxDelimiter()) {
		return inbox + text[n:]
	}
	return text
}

// CutDomain parts a name from the "@domain" that ends it in an administrator's view.
func (v *View) CutDomain(text string) (path, suffix string) {
	if v.suffix {
		if i := strings.LastIndexByte(text, '@'); i >= 0 {
			return text[:i], text[i:]
		}
	}
	return text, ""
}

// ParentText returns the name one level above another, as a client sees it.
func (v *View) ParentText(text string) (string, bool) {
	path, suffix := v.CutDomain(text)
	i := strings.LastIndexByte(path, v.Delimiter(path))
	if i <= 0 {
		return "", false
	}
	if suffix != "" {
		if s := v.findSpaceByPrefix(path); s != nil && i < len(s.Prefix) {
			suffix = "" // The top of a namespace belongs to no domain.
		}
	}
	return path[:i] + suffix, true
}
