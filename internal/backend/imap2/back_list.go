package imap2

import (
	"cmp"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/emersion/go-imap/utf7"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// boardPrefix is the namespace of the bulletin boards. IMAP2 has no hierarchy;
// its names are mostly the paths of files, so the delimiter is a slash.
const boardPrefix = "#bboards/"

func (b *back) namespace(args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	putf(b.modern, `* NAMESPACE (("" "/")) NIL ((%q "/"))`, boardPrefix)
	return nil
}

// Every mailbox counts as subscribed.
func (*back) subscribe(args *wire.Parser) error {
	args.Space().AString()
	return end(args)
}

// names maps the IMAP4 name of each mailbox and bulletin board to the server's.
func (b *back) names() (map[string]string, error) {
	names := map[string]string{"INBOX": "INBOX"}
	for _, kind := range []struct{ what, prefix string }{{"MAILBOXES", ""}, {"BBOARDS", boardPrefix}} {
		found, err := b.server.find(kind.what)
		if refusal, ok := errors.AsType[wire.Status](err); ok {
			return nil, no("UNAVAILABLE", refusal.Text)
		}
		if err != nil {
			return nil, err
		}
		for _, name := range found {
			if name = kind.prefix + name; name != kind.prefix && !strings.EqualFold(name, "INBOX") {
				names[modernName(name)] = name
			}
		}
	}
	return names, nil
}

// reservedLevel matches the levels of a path that no IMAP4 name may have: "", "." and "..".
// It also matches those with leading underscores, so that adding one keeps names distinct.
var reservedLevel = regexp.MustCompile(`^_*\.{0,2}$`)

// modernName returns a name in modified UTF-7, unless it already is. It puts
// an underscore before each reservedLevel, so /usr/ann/mail is _/usr/ann/mail.
func modernName(name string) string {
	levels := strings.Split(name, "/")
	for i, level := range levels {
		if reservedLevel.MatchString(level) {
			levels[i] = "_" + level
		}
	}
	name = strings.Join(levels, "/")
	if _, err := utf7.Encoding.NewDecoder().String(name); err == nil {
		return name
	}
	encoded, _ := utf7.Encoding.NewEncoder().String(name) // Bad UTF-8 becomes U+FFFD; it cannot fail.
	return encoded
}

// oldName undoes modernName for a name that FIND returns, so a client cannot make up a path.
func (b *back) oldName(name string) (string, error) {
	if strings.EqualFold(name, "INBOX") {
		return "INBOX", nil
	}
	if !strings.Contains(name, "&") && !slices.ContainsFunc(strings.Split(name, "/"), reservedLevel.MatchString) {
		return name, nil
	}
	names, err := b.names()
	return cmp.Or(names[name], name), err
}

// list matches the pattern itself, since FIND's % means something else.
func (b *back) list(verb string, args *wire.Parser) error {
	reference, pattern := args.Space().AString(), args.Space().Pattern()
	if err := end(args); err != nil {
		return err
	}
	if pattern == "" {
		putf(b.modern, `* %s (\Noselect) "/" ""`, verb)
		return nil
	}
	expression := strings.NewReplacer(`\*`, ".*", "%", "[^/]*").Replace(regexp.QuoteMeta(reference + pattern))
	matcher, err := regexp.Compile("^" + expression + "$")
	if err != nil {
		return bad("The pattern is too complex, or is not UTF-8")
	}
	names, err := b.names()
	if err != nil {
		return err
	}

	hasChildren := map[string]bool{}
	for name := range names {
		for i := strings.LastIndexByte(name, '/'); i > 0 && !hasChildren[name[:i]]; i = strings.LastIndexByte(name[:i], '/') {
			hasChildren[name[:i]] = true
		}
	}
	rows := slices.AppendSeq(slices.Collect(maps.Keys(names)), maps.Keys(hasChildren))
	slices.Sort(rows)
	for _, name := range slices.Compact(rows) {
		if !matcher.MatchString(name) && (name != "INBOX" || !matchesFolded(expression, name)) {
			continue
		}
		attributes := `\HasNoChildren`
		switch {
		case names[name] == "":
			attributes = `\Noselect \HasChildren`
		case hasChildren[name]:
			attributes = `\HasChildren`
		}
		putf(b.modern, `* %s (%s) "/" %s`, verb, attributes, wire.AppendAString(nil, name))
	}
	return nil
}

func matchesFolded(expression, name string) bool {
	matched, _ := regexp.MatchString("^(?i)"+expression+"$", name) // It has compiled before.
	return matched
}
