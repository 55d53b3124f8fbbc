package namespace

import (
	"errors"
	"strings"
)

var errReserved = errors.New("the name is reserved")

// Parse returns the mailbox that a name from the wire stands for.
func (v *View) Parse(name string) (Name, error) {
	text, err := v.DecodeText(name)
	if err != nil {
		return Name{}, err
	}
	return v.ParseText(text)
}

// ParseText returns the mailbox that text stands for.
func (v *View) ParseText(text string) (Name, error) {
	n, err := v.ParseTree(text)
	if err == nil && (text == "" || n.IsRoot() && n.Owner() == "") {
		return Name{}, ErrOutside
	}
	return n, err
}

// ParseTree is ParseText, but also takes the top of the shared namespace, which
// is a subtree without being a mailbox.
func (v *View) ParseTree(text string) (Name, error) {
	if text = v.FoldInbox(text); text == inbox && !v.inbox.IsZero() {
		return v.inbox, nil
	}
	text, suffix := v.CutDomain(text)
	s := v.findSpaceByPrefix(text)
	if s == nil || s.off {
		return Name{}, ErrOutside
	}
	n, err := v.parseIn(s, text, v.reserved(s, suffix != ""))
	if err == nil && v.suffix {
		n, err = v.inDomain(n, suffix)
	}
	if err != nil {
		return Name{}, err
	}
	if !v.backend && n.IsOutbox() {
		return Name{}, errReserved
	}
	if v.findSpaceByRoot(n) != s {
		return Name{}, ErrOutside // Another space shows this mailbox.
	}
	return n, nil
}

// parseIn reads a name that a space has claimed.
func (v *View) parseIn(s *space, text, reserved string) (Name, error) {
	if text == s.top {
		if s.root.IsZero() || s.root == v.inbox {
			return Name{}, ErrOutside
		}
		return s.root, nil
	}
	root, at := s.root, len(s.Prefix)
	if s.Class == OtherUsers {
		level, path, deeper := strings.Cut(text[at:], s.Delimiter)
		user, err := v.parseUser(s.unescape(level, reserved))
		if err != nil {
			return Name{}, err
		}
		if root, at = s.findRoot(Inbox(user)), len(text)-len(path); !deeper || isInbox(path) && v.namesInbox(s) {
			return root, nil
		}
	}
	lead, path := text[:at], text[at:]
	if below, ok := v.cutAlt(s, path); ok && v.needsAlt(s, lead+below, at) {
		path = below
	} else if v.needsAlt(s, text, at) {
		return Name{}, errReserved
	}
	key := append(make([]byte, 0, shortName), root.key...)
	for depth, maxDepth, more := 0, v.getMaxRootDepth(), true; more; {
		var level string
		level, path, more = strings.Cut(path, s.Delimiter)
		level = s.unescape(level, reserved)
		if err := checkSegment(level); err != nil {
			return Name{}, err
		} else if isRetentionLevel(level) {
			return Name{}, errReserved
		}
		key = append(append(key, Separator...), level...)
		// Only a name that is as deep as a root can collide, which keeps the cost linear.
		if depth++; depth <= maxDepth && v.collidesWithRoot(s, string(key[len(root.key)-len(s.subtree):])) {
			key = append(key, collisionSuffix...)
		}
	}
	return Name{string(key)}, nil
}

// parseUser reads the level that names another user.
func (v *View) parseUser(level string) (string, error) {
	if !strings.Contains(level, "@") {
		if v.backend && v.qualifies() && !v.suffix && v.written(v.domain) != "" {
			return "", ErrOutside // A user of no domain, on a server that has several.
		}
		level = joinUser(level, v.domain)
	}
	user, err := NormalizeUser(level, v.viewer.DefaultDomain)
	local, domain := SplitUser(user)
	if err != nil || checkSegment(local) != nil || !v.seesUsersOf(domain) {
		return "", ErrOutside
	}
	return user, nil
}

// inDomain moves a name to the domain that its suffix gives.
func (v *View) inDomain(n Name, suffix string) (Name, error) {
	if n.Domain() != v.domain || suffix == "" && v.written(v.domain) != "" {
		return Name{}, ErrOutside
	}
	user, err := NormalizeUser("x"+suffix, v.viewer.DefaultDomain)
	_, domain := SplitUser(user)
	if err != nil || !v.seesDomain(domain) {
		return Name{}, ErrOutside
	}
	return n.InDomain(domain), nil
}

// FindValidParent returns the nearest mailbox above text, a name that ParseText rejects.
// It reports false if text is outside every namespace, or is a retention mailbox.
func (v *View) FindValidParent(text string) (Name, bool) {
	path, suffix := v.CutDomain(text)
	if _, err := v.ParseText(text); errors.Is(err, ErrOutside) || strings.Contains(text, retentionPrefix) {
		return Name{}, false
	}
	for delimiter, end := v.Delimiter(path), len(path); end >= 0; {
		end = strings.LastIndexByte(path[:end], delimiter)
		if sibling, err := v.ParseText(path[:end+1] + "x" + suffix); err == nil {
			return sibling.Parent()
		}
	}
	return Name{}, false
}
