package namespace

import (
	"cmp"
	"strings"
	"sync"
)

// maxLevels bounds the encodings that a Usage keeps. When it is full it starts afresh.
const maxLevels = 10_000

// A Usage is what a server's listings have shown of how it names other users,
// which NAMESPACE does not say. It is safe for concurrent use. A nil Usage knows nothing.
type Usage struct {
	mu sync.RWMutex
	// levels has the levels that are not in lower case, by their lower case.
	levels map[string]string
	// explicitInbox is set if another's inbox was last seen as ~mark/INBOX.
	explicitInbox bool
	// qualified says, for each domain, whether its users have ever been shown a neighbour
	// with that domain. A domain is missing until they have been shown any.
	qualified map[string]bool
	seen      bool
}

// RecordUsage records how a listing has encoded name.
func (v *View) RecordUsage(name string, selectable bool) {
	s := v.findSpaceByPrefix(name)
	if v.usage == nil || s == nil || s.Class != OtherUsers || s.subtree != "" || len(name) <= len(s.Prefix) {
		return
	}
	text, err := v.DecodeText(name)
	if err != nil || len(text) <= len(s.Prefix) {
		return
	}
	level, path, deeper := strings.Cut(text[len(s.Prefix):], s.Delimiter)
	level = s.unescape(level, v.reserved(s, false))
	u := v.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	if lower := lowerASCII(level); lower == level {
		delete(u.levels, lower)
	} else {
		if u.levels == nil || len(u.levels) >= maxLevels {
			u.levels = map[string]string{}
		}
		u.levels[lower] = strings.Clone(level)
	}
	if u.seen = true; selectable && (!deeper || path == inbox) {
		u.explicitInbox = deeper
	}
	if _, domain := SplitUser(lowerASCII(level)); v.qualifyUsers && (domain == "" || domain == cmp.Or(v.domain, v.viewer.DefaultDomain)) {
		if u.qualified == nil || len(u.qualified) >= maxLevels {
			u.qualified = map[string]bool{}
		}
		u.qualified[v.domain] = u.qualified[v.domain] || domain != ""
	}
}

// restoreCase returns level, given in lower case, as the server has listed it.
func (u *Usage) restoreCase(level string) string {
	if u == nil {
		return level
	}
	u.mu.RLock()
	defer u.mu.RUnlock()
	if encoded, known := u.levels[level]; known {
		return encoded
	}
	return level
}

func (u *Usage) getConventions(domain string) (seen, explicitInbox, dropsDomains bool) {
	if u == nil {
		return false, false, false
	}
	u.mu.RLock()
	defer u.mu.RUnlock()
	qualified, known := u.qualified[domain]
	return u.seen, u.explicitInbox, known && !qualified
}

// hasExplicitInbox reports whether another user's inbox has a level of its own.
func (v *View) hasExplicitInbox() bool {
	_, explicit, _ := v.usage.getConventions(v.domain)
	return v.explicitInbox || explicit
}

// qualifies reports whether the users of the viewer's own domain are encoded with it.
func (v *View) qualifies() bool {
	_, _, dropsDomains := v.usage.getConventions(v.domain)
	return v.qualifyUsers && !dropsDomains
}

// HasSeenOtherUsers reports whether a listing has shown the view any other user.
func (v *View) HasSeenOtherUsers() bool {
	seen, _, _ := v.usage.getConventions(v.domain)
	return seen
}

// OtherUsersPattern returns the pattern, in wire form, that lists other users and
// none of their folders. It reports false if the view records no usage.
func (v *View) OtherUsersPattern() (string, bool) {
	spaces := v.Spaces(OtherUsers)
	if v.usage == nil || len(spaces) == 0 {
		return "", false
	}
	return v.EncodeText(spaces[0].Prefix) + "%", true
}

// WithUsage returns a view like v that records into u, and encodes according to it.
func (v *View) WithUsage(u *Usage) *View {
	recording := *v
	recording.usage = u
	return &recording
}
