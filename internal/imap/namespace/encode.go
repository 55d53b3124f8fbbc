package namespace

import (
	"cmp"
	"slices"
	"strings"
)

// shortName is the length up to which a name is put together on the stack.
const shortName = 128

// Encode returns a mailbox's name on the wire, or false if the view cannot represent it.
func (v *View) Encode(n Name) (string, bool) {
	text, ok := v.Text(n)
	return v.EncodeText(text), ok
}

// Text returns a mailbox's name, or false if the view cannot represent it.
func (v *View) Text(n Name) (string, bool) {
	domain := n.Domain()
	if n.IsZero() || !v.backend && n.IsOutbox() || !v.seesDomain(domain) && (n.Owner() == "" || !v.seesUsersOf(domain)) {
		return "", false
	}
	s := v.findSpaceByRoot(n)
	if n == v.inbox && (s == nil || s.Class == Personal) {
		return inbox, true
	}
	if s == nil || s.off {
		return "", false
	}
	suffix := ""
	if v.suffix {
		n, suffix = n.InDomain(v.domain), joinUser("", v.written(domain))
	}
	text := v.textIn(s, n, v.reserved(s, suffix != ""))
	if text == "" || text == inbox && !v.inbox.IsZero() || v.findSpaceByPrefix(text) != s {
		return "", false
	}
	return text + suffix, true
}

// textIn reverses parseIn.
func (v *View) textIn(s *space, n Name, reserved string) string {
	root, b := s.root, append(make([]byte, 0, shortName), s.Prefix...)
	if s.Class == OtherUsers {
		root = s.findRoot(n.Root())
		b = append(append(b, s.escape(v.usage.restoreCase(v.userLevel(n.Owner())), reserved)...), s.Delimiter...)
	}
	if n == root && s.Class == OtherUsers && v.hasExplicitInbox() {
		return string(b) + inbox
	}
	if n == root {
		return strings.TrimSuffix(string(b), s.Delimiter)
	}
	at := len(b)
	for path, more := n.key[len(root.key)+1:], true; more; {
		var segment string
		segment, path, more = strings.Cut(path, Separator)
		if strings.HasSuffix(segment, collisionSuffix) && v.collidesWithRoot(s, strings.TrimSuffix(n.key[len(root.key)-len(s.subtree):len(n.key)-len(path)], Separator)) {
			segment = strings.TrimSuffix(segment, collisionSuffix)
		}
		b = append(append(b, s.escape(segment, reserved)...), s.Delimiter...)
	}
	text := string(b[:len(b)-1])
	if v.needsAlt(s, text, at) {
		return text[:at] + v.alt + s.Delimiter + text[at:]
	}
	return text
}

func (v *View) userLevel(user string) string {
	local, domain := SplitUser(user)
	if v.suffix || domain == v.domain && !v.qualifies() {
		return local
	}
	return joinUser(local, cmp.Or(domain, v.viewer.DefaultDomain))
}

// written returns a domain as a name that carries one must have it.
func (v *View) written(domain string) string {
	if domain == "" && v.qualifyUsers {
		return v.viewer.DefaultDomain
	}
	return domain
}

// Escapes reports whether the view can encode a name only with an =XX escape.
func (v *View) Escapes(n Name) bool {
	s := v.findSpaceByRoot(n)
	return s != nil && slices.ContainsFunc(n.Below(n.Root()), func(segment string) bool {
		return strings.IndexByte(segment, displaced(s.delimiter())) >= 0
	})
}
