package namespace

import (
	"slices"
	"strings"
)

// A Scope is a part of the tree that a listing has to look at.
type Scope struct {
	// Root is the top of the subtree. It is zero where the scope is every other
	// user's tree, or for an administrator of all domains, everything.
	Root Name
	// Prefix, if set, restricts the scope to the children of Root that start with it, and their subtrees.
	Prefix string
	// Infix, if set, restricts it to the names that contain this text below Root, and after Prefix.
	Infix string
	// Levels, if set, is how many levels the scope has, Root's included.
	// A listing of it has the child flags of its last level.
	Levels int
	// Alone leaves out what lies below Root.
	Alone bool
	// OmitsRoot leaves out Root itself. Prefix and Infix need it.
	OmitsRoot bool
	// OmitsUnlisted lets a listing leave out the namespaces below Root that the
	// server lists only for a pattern with their prefix, as Dovecot does with list = no.
	OmitsUnlisted bool
}

// PatternHead returns the text of a LIST pattern before its first wildcard.
func (v *View) PatternHead(pattern string) (head string, wild bool) {
	if i := strings.IndexAny(pattern, "*%"); i >= 0 {
		pattern, wild = pattern[:i], true
	}
	return v.FoldInbox(pattern), wild
}

// EnumeratesHiddenUsers reports whether a pattern asks outright for the names
// of other users, in a view that keeps them back (RFC 2342 example 5.8).
func (v *View) EnumeratesHiddenUsers(pattern string) bool {
	head, wild := v.PatternHead(pattern)
	s := v.findSpaceByPrefix(head)
	if !v.hideUsers || !wild || s == nil || s.Class != OtherUsers {
		return false
	}
	user, inside := strings.CutPrefix(head, s.Prefix)
	return inside && !strings.Contains(user, s.Delimiter)
}

// Scopes returns the parts of the tree that hold every match of a pattern, and
// everything below a match.
func (v *View) Scopes(pattern string) []Scope {
	if v.suffix {
		return []Scope{{}}
	}
	head, wild := v.PatternHead(pattern)
	var scopes []Scope
	if !v.inbox.IsZero() && (head == inbox || wild && strings.HasPrefix(inbox, strings.ToUpper(head))) {
		scopes = append(scopes, Scope{Root: v.inbox, Alone: true})
	}
	// If head is the top of a space, longer names that start with it may lie in another.
	enclosing := v.findSpaceByPrefix(head + "*")
	for i := range v.spaces {
		s := &v.spaces[i]
		switch {
		case s.off, s.couriers && !strings.HasPrefix(head, s.Prefix):
		case strings.HasPrefix(s.Prefix, head) && (wild || head == s.top || strings.HasPrefix(s.Prefix, head+s.Delimiter)):
			scopes = append(scopes, Scope{Root: s.root})
		case s == enclosing:
			scopes = append(scopes, v.narrow(s, head, wild)...)
		}
	}
	return slices.DeleteFunc(scopes, func(s Scope) bool { return s.Root.IsZero() && v.hideUsers })
}

// MayReach reports whether a pattern with the given head may match root, or a
// name above or below it.
func (v *View) MayReach(head string, root Name) bool {
	starts := v.heads(root)
	if text, ok := v.Text(root); ok {
		starts = append(starts, text)
	}
	return slices.ContainsFunc(starts, func(start string) bool { return strings.HasPrefix(start, head) || strings.HasPrefix(head, start) })
}

// narrow returns the scopes of a pattern whose head reaches inside a space.
func (v *View) narrow(s *space, head string, wild bool) []Scope {
	if wild {
		end := strings.LastIndexByte(head, s.delimiter())
		if end < len(s.Prefix) {
			return []Scope{{Root: s.root}}
		}
		head = head[:end]
	}
	if before, _, found := strings.Cut(head+s.Delimiter, s.Delimiter+v.alt+s.Delimiter); found && s.Class == OtherUsers && len(before) > len(s.Prefix) {
		head = before
	} else if s.Class != OtherUsers && strings.HasPrefix(head[len(s.Prefix):]+s.Delimiter, v.alt+s.Delimiter) {
		return []Scope{{Root: s.root}}
	}
	// What is encoded below a name is not always below it in the tree: the
	// alternate style's INBOX/x is not user/alice/x.
	var scopes []Scope
	n, err := v.ParseText(head)
	child, childErr := v.ParseText(head + s.Delimiter + "x")
	below, _ := child.Parent()
	if childErr == nil {
		scopes = append(scopes, Scope{Root: below})
	}
	if err == nil && n != below {
		scopes = append(scopes, Scope{Root: n, Alone: true})
	}
	return scopes
}

// maxScopes is how many subtrees are worth a command each. A server takes
// about as long over a narrow pattern as over a wide one.
const maxScopes = 16

// Patterns returns LIST patterns, in wire form, that match all of some scopes.
// They may match more.
func (v *View) Patterns(scopes []Scope) []string {
	var heads, exact, narrowed []string
	for _, scope := range scopes {
		if len(scopes) > maxScopes {
			scope = scope.widenToTree()
		}
		text, visible := v.Text(scope.Root)
		switch {
		case v.viewer.Admin && scope.Root.IsZero(), v.suffix && scope.Root.Owner() == "":
			return []string{"*"}
		case v.suffix && visible:
			// The domain comes last, so a head cannot narrow the list to one.
			root, _ := v.Text(scope.Root.Root())
			root, _ = v.CutDomain(root)
			heads = append(heads, root)
			continue
		case visible && scope.Root != Shared(scope.Root.Domain()) && !scope.OmitsRoot:
			exact = append(exact, text)
		}
		if scope.Alone || scope.Levels == 1 {
			continue
		}
		scopeHeads, scopePatterns := v.findScopeHeads(scope)
		heads, narrowed = append(heads, scopeHeads...), append(narrowed, scopePatterns...)
		for i := range v.spaces {
			if s := &v.spaces[i]; !scope.OmitsUnlisted && !s.off && s.subtree != "" && scope.Root.Contains(s.root) {
				heads = append(heads, s.Prefix)
			}
		}
	}
	slices.Sort(heads)
	slices.Sort(exact)
	var patterns, kept []string
	covered := func(text string) bool {
		// Only a pattern with its prefix is sure to list a further namespace.
		prefix := ""
		if s := v.findSpaceByPrefix(text); s != nil && s.subtree != "" && strings.HasPrefix(text, s.Prefix) {
			prefix = s.Prefix
		}
		// By convention a namespace that starts with # is left out of wider listings.
		return slices.ContainsFunc(kept, func(head string) bool {
			return strings.HasPrefix(text, head) && strings.HasPrefix(head, prefix) && (head != "" || !strings.HasPrefix(text, "#"))
		})
	}
	for _, head := range slices.Compact(heads) {
		if !covered(head) {
			kept = append(kept, head)
			patterns = append(patterns, v.EncodeText(head)+"*")
		}
	}
	slices.Sort(narrowed)
	for _, text := range slices.Compact(exact) {
		if isInLevel := text == inbox && slices.Contains(narrowed, "%"); !covered(text) && !isInLevel {
			patterns = append(patterns, v.EncodeText(text))
		}
	}
	for _, text := range slices.Compact(narrowed) {
		if !covered(text) {
			patterns = append(patterns, v.EncodeText(text))
		}
	}
	return patterns
}

// heads returns what the names below root start with.
func (v *View) heads(root Name) []string {
	var heads []string
	for i := range v.spaces {
		switch s := &v.spaces[i]; {
		case s.off:
		case s.root == root:
			heads = append(heads, s.Prefix)
		case root.Contains(s.root):
			heads = append(heads, s.top) // Its top is a mailbox below root too.
		case s.Class == OtherUsers && s.subtree != "" && root.Owner() != "" && root.Contains(s.findRoot(root.Root())):
			if text, ok := v.Text(s.findRoot(root.Root())); ok {
				heads = append(heads, strings.TrimSuffix(text, s.Delimiter+inbox))
			}
		}
	}
	if root.IsZero() {
		return heads
	}
	if child, ok := v.Text(root.Child("x")); ok {
		head := strings.TrimSuffix(child, "x")
		if text, ok := v.Text(root); ok && len(text)+1 == len(head) && strings.HasPrefix(head, text) && (root == v.inbox || v.spaceAt(root) == nil) {
			head = text // One pattern then serves for the root too. An unlisted namespace needs its whole prefix.
		}
		heads = append(heads, head)
		// A name deeper down may shadow a prefix, although root does not.
		if s := v.findSpaceByRoot(root); s != nil && s.Class != OtherUsers && v.shadowsBelow(s, head) {
			heads = append(heads, s.Prefix+v.alt)
		} else if own := v.spaceAt(v.inbox); s != nil && s.Class == OtherUsers && own != nil && v.backend && !v.cyrus && !root.IsRoot() {
			// The owner stores such a name under Alt Folders.
			userHead, _ := v.getChildHead(root.Root())
			if path, ok := strings.CutPrefix(head, userHead); ok && v.shadowsBelow(own, own.Prefix+path) {
				heads = append(heads, userHead+v.alt)
			}
		}
	}
	return heads
}

func (v *View) shadowsBelow(s *space, head string) bool {
	return s.Prefix == "" && strings.HasPrefix(head, inbox) ||
		slices.ContainsFunc(v.spaces, func(other space) bool {
			return len(other.Prefix) > len(s.Prefix) && strings.HasPrefix(other.Prefix, head)
		})
}
