package namespace

import "strings"

// A name that would be read as some other mailbox is encoded under Alt Folders.
// Cyrus does that itself. On another server Alt Folders is a real level, which
// the proxy alone takes off again.

// needsAlt reports whether text[at:] must go under Alt Folders: because text
// would be read as another mailbox, or as that encoding of one that would.
func (v *View) needsAlt(s *space, text string, at int) bool {
	path := text[at:]
	if v.cyrus && s.Class == Personal && s.Prefix == "" {
		// Cyrus drops a leading Alt Folders whatever follows it.
		return startsWithLevel(path, v.alt, s.delimiter()) || v.shadows(s, text, path)
	}
	for below, ok := v.cutAlt(s, path); ok; below, ok = v.cutAlt(s, path) {
		path = below
	}
	if len(path) < len(text)-at {
		text = text[:at] + path
	}
	return v.shadows(s, text, path)
}

func (v *View) cutAlt(s *space, path string) (below string, ok bool) {
	if len(path) > len(v.alt) && startsWithLevel(path, v.alt, s.delimiter()) {
		return path[len(v.alt)+1:], true
	}
	return "", false
}

// shadows reports whether text, which ends in path, means something other than
// that path in that space.
func (v *View) shadows(s *space, text, path string) bool {
	switch {
	case v.findSpaceByPrefix(text) != s || text == inbox || v.FoldInbox(text) != text:
		return true
	case isInbox(path) && v.namesInbox(s):
		return true
	case !v.backend:
		return false
	case v.cyrus:
		// To Cyrus, \Sent is the mailbox with that special use, and Shared
		// Folders/user/alice is Alice's inbox.
		return strings.HasPrefix(text, `\`) || s.Class == SharedMail && startsWithLevel(path, "user", s.delimiter())
	}
	// The owner stored it under Alt Folders, so that is where others find it.
	own := v.spaceAt(v.inbox)
	return s.Class == OtherUsers && own != nil && own.Delimiter == s.Delimiter && v.shadows(own, own.Prefix+path, path)
}

// namesInbox reports whether a last level INBOX, straight below the top of a
// user's tree, means that user's inbox. Dovecot takes it so in any namespace.
func (v *View) namesInbox(s *space) bool {
	return s.Class == OtherUsers && v.explicitInbox || s.Class != SharedMail && !v.cyrus
}

func startsWithLevel(path, level string, delimiter byte) bool {
	return strings.HasPrefix(path, level) && (len(path) == len(level) || path[len(level)] == delimiter)
}

// A backend may have both the namespace "Old." and the mailbox INBOX.Old. The first is the
// subtree Old, so the canonical name of the second is Old=, that of INBOX.Old= is Old==, and so on.
const collisionSuffix = "="

// getMaxRootDepth returns the number of levels in the deepest space.subtree.
func (v *View) getMaxRootDepth() (depth int) {
	for i := range v.spaces {
		depth = max(depth, strings.Count(v.spaces[i].subtree, Separator))
	}
	return depth
}

// collidesWithRoot reports whether subtree, a name in s in the form of space.subtree,
// is the root of another of a backend's spaces, followed by any number of collisionSuffix.
func (v *View) collidesWithRoot(s *space, subtree string) bool {
	for i := range v.spaces {
		if other := &v.spaces[i]; v.backend && other.Class == s.Class && len(other.subtree) > len(s.subtree) {
			if rest, ok := strings.CutPrefix(subtree, other.subtree); ok && strings.Trim(rest, collisionSuffix) == "" {
				return true
			}
		}
	}
	return false
}
