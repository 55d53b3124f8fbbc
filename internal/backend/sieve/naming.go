package sieve

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Target is a mailbox that a script names.
type Target struct {
	// Name is the mailbox. For a computed name it is the deepest ancestor without a variable.
	Name       namespace.Name
	IsComputed bool
	// Creates is set if the script creates the mailbox when it is missing (RFC 5490 3.2).
	Creates bool
}

// Matches reports whether the script may use the target for the mailbox name.
func (t Target) Matches(name namespace.Name) bool {
	return t.Name == name || t.IsComputed && t.Name.Contains(name)
}

type encoding int

const (
	encodingUTF8 encoding = iota
	encodingUTF7
	// encodingEither takes a name that is valid modified UTF-7 for that, and any other for UTF-8.
	encodingEither
)

// A Naming is how the scripts on one side of the proxy name mailboxes.
type Naming struct {
	view     *namespace.View
	encoding encoding
	// UsesOutbox, if set, selects the targets that are written as their mailbox in the user's outbox.
	UsesOutbox func(Target) bool
}

// NewClientNaming returns the naming of a client's scripts. RFC 5228 4.1 asks for UTF-8,
// but filter editors also copy names from LIST, in modified UTF-7.
func NewClientNaming(view *namespace.View) Naming {
	return Naming{view: view, encoding: encodingEither}
}

// NewBackendNaming returns the naming of viewer's scripts on backend b, whose IMAP dialect is d.
func NewBackendNaming(b *routing.Backend, d *backend.Dialect, viewer namespace.Viewer) Naming {
	n := Naming{view: d.View(viewer)}
	if b.SieveEncoding == routing.EncodingUTF7 || b.SieveEncoding == "" && d.Cyrus { // sieve_utf8fileinto is off by default.
		n.encoding = encodingUTF7
	}
	return n
}

// parse returns the mailbox that text stands for, which may be in the outbox.
func (n Naming) parse(text string) (namespace.Name, bool) {
	if decoded, isUTF7 := namespace.DecodeUTF7(text); isUTF7 && n.encoding != encodingUTF8 {
		text = decoded
	} else if n.encoding == encodingUTF7 {
		return namespace.Name{}, false
	}
	name, err := n.view.ParseText(text)
	return name, err == nil
}

// format reverses parse.
func (n Naming) format(name namespace.Name) (string, bool) {
	text, ok := n.view.Text(name)
	if decoded, isUTF7 := namespace.DecodeUTF7(text); n.encoding == encodingUTF7 || n.encoding == encodingEither && isUTF7 && decoded != text {
		return n.view.Encode(name)
	}
	return text, ok
}

// placeholder stands in for each variable while a name is parsed. Every layout and encoding leaves it unchanged.
const placeholder = "imapproxyvariable"

// A template is a mailbox name in which placeholder replaces each of variables.
type template struct {
	text      string
	variables []string
}

func (s *parsedScript) newTemplate(value string) template {
	if !s.expandsVariables || strings.Contains(strings.ToLower(value), placeholder) {
		return template{text: value}
	}
	return template{variablePattern.ReplaceAllString(value, placeholder), variablePattern.FindAllString(value, -1)}
}

// expand returns the template's text with its variables.
func (t template) expand() string {
	var expanded strings.Builder
	rest := t.text
	for _, variable := range t.variables {
		before, after, _ := strings.Cut(rest, placeholder)
		expanded.WriteString(before + variable)
		rest = after
	}
	return expanded.String() + rest
}

// resolve returns the mailbox that t stands for, with its placeholders, and its target.
// The target's Name is zero if the owner is computed.
func (n Naming) resolve(t template) (name namespace.Name, target Target, ok bool) {
	if name, ok = n.parse(t.text); !ok {
		return name, target, false
	}
	if original, isOutbox := name.FromOutbox(); isOutbox {
		name = original
	}
	target = Target{Name: name, IsComputed: len(t.variables) > 0}
	for target.IsComputed && strings.Contains(target.Name.Key(), placeholder) {
		target.Name, _ = target.Name.Parent()
	}
	return name, target, true
}

// ListTargets returns the mailboxes that script names.
func (n Naming) ListTargets(script string) (targets []Target) {
	s := parseScript(script)
	for _, r := range s.references {
		if _, target, ok := n.resolve(s.newTemplate(r.value)); ok && !target.Name.IsZero() {
			target.Creates = r.creates
			targets = append(targets, target)
		}
	}
	return targets
}

// convert returns t as the naming to writes it. It returns t itself if that has the same
// meaning there, or if either naming has no such mailbox.
func (n Naming) convert(t template, to Naming) template {
	name, target, ok := n.resolve(t)
	if !ok {
		return t
	}
	if to.UsesOutbox != nil && !target.Name.IsZero() && to.UsesOutbox(target) {
		name = name.InOutbox(to.view.Viewer().User)
	}
	if same, ok := to.parse(t.text); ok && same == name {
		return t
	}
	if text, ok := to.format(name); ok {
		t.text = text
	}
	return t
}
