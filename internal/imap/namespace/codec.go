package namespace

import (
	"slices"
	"strings"
)

// productPrefix starts the levels that the product reserves for itself.
const productPrefix = "imapproxy-"

// A Codec translates the names of one listing as its View does, but faster: a name that
// differs from an earlier one only in a plain last level reuses the translation of their parent.
// It is not safe for concurrent use.
type Codec struct {
	view *View
	// isPlainByte has the bytes that the view neither escapes nor encodes.
	isPlainByte [256]bool
	// reserved has the starts of the levels that may change the meaning of a name.
	reserved        []string
	startsReserved  [256]bool
	parsed, encoded sharedHead
}

// A sharedHead is what precedes the last level of a name, as a key and as text. Zero is none.
type sharedHead struct{ key, text string }

// NewCodec returns a Codec for v.
func (v *View) NewCodec() *Codec {
	c := &Codec{view: v, reserved: append(v.listReservedLevels(), productPrefix)}
	// The comma is also a digit of modified UTF-7.
	if v.suffix || slices.ContainsFunc(v.spaces, func(s space) bool { return s.delimiter() == ',' }) {
		return c
	}
	for b := byte(' '); b <= '~'; b++ {
		c.isPlainByte[b] = !strings.ContainsRune(`&=^@!\`, rune(b))
	}
	for i := range v.spaces {
		c.isPlainByte[v.spaces[i].delimiter()] = false
	}
	for _, level := range c.reserved {
		c.startsReserved[level[0]|caseBit] = true
	}
	return c
}

// caseBit is the difference between the cases of an ASCII letter.
const caseBit = 'a' - 'A'

func (c *Codec) isPlainLevel(level string) bool {
	for i := range len(level) {
		if !c.isPlainByte[level[i]] {
			return false
		}
	}
	return level != "" && level != "." && level != ".." && (!c.startsReserved[level[0]|caseBit] || !slices.ContainsFunc(c.reserved, func(start string) bool {
		return len(level) >= len(start) && strings.EqualFold(level[:len(start)], start)
	}))
}

// findSharedHead returns what n, whose translation is text, shares with its siblings.
func (c *Codec) findSharedHead(n Name, text string) sharedHead {
	start := strings.LastIndexByte(n.key, Separator[0]) + 1
	if head, ok := strings.CutSuffix(text, n.key[start:]); ok && !n.IsRoot() && c.isPlainLevel(n.key[start:]) {
		return sharedHead{n.key[:start], head}
	}
	return sharedHead{}
}

// Parse is [View.Parse].
func (c *Codec) Parse(name string) (Name, error) {
	if level, ok := strings.CutPrefix(name, c.parsed.text); ok && c.parsed.key != "" && c.isPlainLevel(level) {
		return Name{c.parsed.key + level}, nil
	}
	n, err := c.view.Parse(name)
	if err == nil {
		c.parsed = c.findSharedHead(n, name)
	}
	return n, err
}

// Text is [View.Text]. isSibling reports that text has the same parent and delimiter as the previous one that it returned.
func (c *Codec) Text(n Name) (text string, isSibling, ok bool) {
	if level, ok := strings.CutPrefix(n.key, c.encoded.key); ok && c.encoded.key != "" && c.isPlainLevel(level) {
		return c.encoded.text + level, true, true
	}
	if text, ok = c.view.Text(n); ok {
		c.encoded = c.findSharedHead(n, text)
	}
	return text, false, ok
}
