// Package rfc822 works out what an IMAP2 server cannot say of a message: its
// MIME structure, its header fields, and their form as BODYSTRUCTURE and
// ENVELOPE (RFC 3501 7.4.2).
//
// A message is read once, as a stream, and only its headers are kept. No
// message is too malformed to have a structure.
package rfc822

import (
	"iter"
	"regexp"
	"slices"
	"strings"
)

// A Header is the raw header of a message or part, with the empty line that ends
// it. A malformed line costs only itself, which net/textproto does not allow.
type Header string

// fields yields each field's name and its whole text, folds and all.
func (h Header) fields() iter.Seq2[string, string] {
	return func(yield func(name, raw string) bool) {
		start, end := 0, 0
		emit := func() bool {
			name, _, isField := strings.Cut(string(h[start:end]), ":")
			return !isField || yield(strings.TrimSpace(name), string(h[start:end]))
		}
		for line := range strings.Lines(string(h)) {
			if line[0] != ' ' && line[0] != '\t' {
				if !emit() {
					return
				}
				start = end
			}
			end += len(line)
		}
		emit()
	}
}

// Values returns the unfolded value of each field of that name.
func (h Header) Values(name string) []string {
	var values []string
	for field, raw := range h.fields() {
		if strings.EqualFold(field, name) {
			_, value, _ := strings.Cut(raw, ":")
			value = strings.ReplaceAll(strings.ReplaceAll(value, "\r", ""), "\n", "")
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

// Get returns the unfolded value of the first field of that name, or "".
func (h Header) Get(name string) string {
	if values := h.Values(name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Subset returns the named fields, or with except the others, as
// HEADER.FIELDS and HEADER.FIELDS.NOT do.
func (h Header) Subset(names []string, except bool) string {
	var b strings.Builder
	for field, raw := range h.fields() {
		if slices.ContainsFunc(names, func(n string) bool { return strings.EqualFold(n, field) }) != except {
			b.WriteString(raw)
		}
	}
	return b.String() + "\r\n"
}

var (
	mimeParameter = regexp.MustCompile(`;\s*(?:\([^)]*\)\s*)*([^\s=;]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s;(]*))`)
	quotedPair    = regexp.MustCompile(`\\(.)`)
)

// parameterized splits a field such as Content-Type into its value and the
// names and values of its parameters. Unlike mime.ParseMediaType it keeps their
// order and their RFC 2231 encoding, which is the client's to undo.
func (h Header) parameterized(name string) (value string, parameters []string) {
	text := h.Get(name)
	for _, m := range mimeParameter.FindAllStringSubmatch(text, -1) {
		parameters = append(parameters, m[1], quotedPair.ReplaceAllString(m[2], "$1")+m[3])
	}
	if end := strings.IndexAny(text, ";("); end >= 0 {
		text = text[:end]
	}
	return strings.ToLower(strings.TrimSpace(text)), parameters
}
