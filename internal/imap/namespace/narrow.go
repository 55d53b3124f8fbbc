package namespace

import (
	"slices"
	"strings"
)

// maxScopeLevels is the largest Scope.Levels that is listed with a command for each level.
const maxScopeLevels = 5

// Subtree returns s without what [View.Narrow] sets.
func (s Scope) Subtree() Scope {
	s.Prefix, s.Infix, s.OmitsRoot, s.Levels = "", "", false, 0
	return s
}

// widenToTree returns a scope that covers s, and starts at the root of its tree.
func (s Scope) widenToTree() Scope {
	wide := Scope{Root: s.Root.Root(), OmitsUnlisted: s.OmitsUnlisted}
	if s.Levels > 0 {
		wide.Levels = s.Levels + s.Root.CountLevelsBelow(wide.Root)
	}
	return wide
}

// CountLevelsBelow returns the number of segments that lead from ancestor, which contains n, to n.
func (n Name) CountLevelsBelow(ancestor Name) int {
	return strings.Count(n.key[len(ancestor.key):], Separator)
}

// Narrow restricts scope, one of [View.Scopes] for pattern, to what the matches and their child flags need.
// isExact reports that pattern matches all that lies below the result's Root.
func (v *View) Narrow(scope Scope, pattern string) (narrowed Scope, isExact bool) {
	head, wild := v.PatternHead(pattern)
	tail := pattern[len(head):]
	childHead, ok := v.getChildHead(scope.Root)
	if !ok || scope.Alone || v.suffix || v.HasSubtreeSpaces() {
		return scope, scope.Alone || pattern == "*"
	}
	delimiter := string(v.Delimiter(childHead + "x"))
	rootText, _ := v.Text(scope.Root)
	if !wild && rootText == head {
		scope.Levels = 1
	} else if !strings.Contains(tail, "*") {
		// Alt Folders only adds levels to a name's text, so this is an upper bound.
		scope.Levels = 2 + max(strings.Count(pattern, delimiter)-strings.Count(childHead, delimiter), 0)
	}
	start, isInside := strings.CutPrefix(head, childHead)
	// What is shown below these two levels starts otherwise in the tree.
	if prefix := v.cutPlainPrefix(start); isInside && wild && !mayStartWith(prefix, []string{inbox, v.alt}) {
		scope.Prefix = prefix
	}
	if scope.Levels == 0 && (childHead == "" || strings.HasSuffix(childHead, delimiter)) {
		scope.Infix = v.findInfix(tail, childHead)
	}
	// Another user's root may be shown among its children, as INBOX. The viewer's own has a scope to itself.
	isRootInside := rootText != inbox && rootText != "" && strings.HasPrefix(rootText, childHead)
	scope.OmitsRoot = scope.Prefix != "" || scope.Infix != "" || isInside && scope.Levels > 1 && !isRootInside
	if isInside {
		return scope, start == scope.Prefix && (tail == "*" || tail == "%")
	}
	return scope, tail == "*" && strings.HasPrefix(childHead, head)
}

// getChildHead returns the text that precedes the last level in the name of a child of n.
func (v *View) getChildHead(n Name) (string, bool) {
	if n.IsZero() {
		return "", false
	}
	child, ok := v.Text(n.Child("x"))
	return strings.TrimSuffix(child, "x"), ok
}

// cutPlainPrefix returns the start of level that no view escapes or encodes.
func (v *View) cutPlainPrefix(level string) string {
	end := strings.IndexFunc(level, func(r rune) bool {
		isPlain := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == ' ' || r == '-' || r == '_'
		return !isPlain || slices.ContainsFunc(v.spaces, func(s space) bool { return rune(s.delimiter()) == r })
	})
	if end < 0 {
		return level
	}
	return level[:end]
}

// findInfix returns the longest plain text in tail, a part of a pattern, that a match can
// contain only in its levels after childHead. Every name below a match contains it too.
func (v *View) findInfix(tail, childHead string) (longest string) {
	fixedText := strings.ToUpper(childHead + Separator + v.alt + Separator + inbox)
	for tail != "" {
		run := v.cutPlainPrefix(tail)
		tail = tail[min(len(run)+1, len(tail)):]
		for range len("XX") { // These may be the digits of an escape.
			if run != "" && strings.ContainsRune("0123456789ABCDEF", rune(run[0])) {
				run = run[1:]
			}
		}
		if len(run) > len(longest) && !strings.Contains(fixedText, strings.ToUpper(run)) {
			longest = run
		}
	}
	return longest
}

// mayStartWith reports whether a level that starts with prefix may start with one of levels, in any case.
func mayStartWith(prefix string, levels []string) bool {
	return slices.ContainsFunc(levels, func(level string) bool {
		length := min(len(level), len(prefix))
		return strings.EqualFold(level[:length], prefix[:length])
	})
}

// listReservedLevels returns the levels that may have a special meaning in the view.
func (v *View) listReservedLevels() []string {
	levels := []string{inbox, v.alt, "user"}
	for i := range v.spaces {
		s := &v.spaces[i]
		levels = slices.AppendSeq(slices.AppendSeq(levels, strings.SplitSeq(s.Prefix, s.Delimiter)), strings.SplitSeq(s.subtree, Separator))
	}
	return slices.DeleteFunc(levels, func(level string) bool { return level == "" })
}

// findScopeHeads returns how to list the names below scope.Root: by
// patterns, and by each of the heads in whole followed by the wildcard *.
func (v *View) findScopeHeads(scope Scope) (whole, patterns []string) {
	whole = v.heads(scope.Root)
	if scope.Levels > maxScopeLevels {
		scope.Levels = 0
	}
	if scope == scope.Subtree() {
		return whole, nil
	}
	childHead, ok := v.getChildHead(scope.Root)
	if !ok {
		return whole, nil
	}
	s, prefix := v.findSpaceByRoot(scope.Root.Child("x")), v.cutPlainPrefix(scope.Prefix)
	infix := v.cutPlainPrefix(scope.Infix)
	// A pattern that has * straight after childHead reaches below Alt Folders by itself.
	mayBeShadowed := mayStartWith(prefix, v.listReservedLevels()) && (prefix != "" || scope.Levels > 0)
	whole = slices.DeleteFunc(whole, func(head string) bool {
		return head == childHead || head+s.Delimiter == childHead || !mayBeShadowed && head == childHead+v.alt
	})
	if mayBeShadowed && (scope.Root.IsRoot() || scope.Root == s.root) {
		whole = append(whole, childHead+v.alt)
		if s.Class != SharedMail && prefix == "" {
			whole = append(whole, childHead+inbox+s.Delimiter) // The row INBOX may be the root's, and not this level's.
		}
	}
	if infix != "" {
		return whole, []string{childHead + prefix + "*" + infix + "*"}
	}
	if scope.Levels == 0 || prefix != "" && strings.HasPrefix(inbox, prefix) {
		return append(whole, childHead+prefix), nil
	}
	for level := range scope.Levels - 1 {
		patterns = append(patterns, childHead+prefix+strings.Repeat("%"+s.Delimiter, level)+"%")
	}
	return whole, patterns
}

// FindChildRoot returns the name whose children are those that the view shows below n, and so the name that
// n's child flags describe. It differs from n for the alternate style's INBOX. It reports false if there is none.
func (v *View) FindChildRoot(n Name) (Name, bool) {
	text, ok := v.Text(n)
	if !ok || v.suffix {
		return Name{}, false
	}
	head := text + string(v.Delimiter(text))
	child, err := v.ParseText(head + "x")
	root, _ := child.Parent()
	if childHead, _ := v.getChildHead(root); err != nil || childHead != head {
		return Name{}, false
	}
	own := v.findSpaceByRoot(child)
	for i := range v.spaces {
		if s := &v.spaces[i]; s != own && (strings.HasPrefix(s.Prefix, head) || s.subtree != "" && s.Class == own.Class && root.Contains(s.findRoot(root.Root()))) {
			return Name{}, false
		}
	}
	return root, true
}
