package transfer

import (
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxMetadata bounds the bytes of one mailbox's annotations that are copied.
const maxMetadata = 8 << 20

// The trees of entries that can be read.
const (
	AllEntries = "/private /shared"
	// ServerEntries are the private ones of the server itself, where Dovecot finds nothing from the top.
	ServerEntries = "/private /private/comment /private/vendor"
)

// Metadata is the annotations that clients have put on a mailbox (RFC 5464).
type Metadata struct {
	entries [][2]string // each a name and a value
	size    int
	// AnnotationBytes is nonzero if Cyrus stores any annotation of the mailbox, or of one of its messages.
	AnnotationBytes int64
}

// IsEmpty reports whether there are none.
func (m Metadata) IsEmpty() bool { return m.size == 0 }

// SelectPrivate returns the entries that belong to the user.
func (m Metadata) SelectPrivate() (private Metadata) {
	for _, e := range m.entries {
		if strings.HasPrefix(strings.ToLower(e[0]), "/private") {
			private.entries, private.size = append(private.entries, e), private.size+len(e[0])+len(e[1])
		}
	}
	return private
}

// Equal reports whether m and other have the same entries, in the same order.
func (m Metadata) Equal(other Metadata) bool { return slices.Equal(m.entries, other.entries) }

// isStorable reports false for a setting of Cyrus, which another product would store but ignore.
func isStorable(c *backend.Conn, entry [2]string) bool {
	return c.Product() == product.Cyrus || !product.IsCyrusSetting(entry[0], entry[1])
}

// ListUnstorable returns the names of the entries that c is known not to take.
func (m Metadata) ListUnstorable(c *backend.Conn) (names []string) {
	for _, e := range m.entries {
		if !isStorable(c, e) || !c.Capabilities.Has("METADATA") {
			names = append(names, e[0])
		}
	}
	return names
}

// Write sets the annotations on a mailbox, and reports whether the server took them all.
func (m Metadata) Write(c *backend.Conn, mailbox string) (bool, error) {
	var commands [][]byte
	for _, e := range m.entries {
		if !isStorable(c, e) {
			continue
		}
		command := wire.AppendString(append(wire.Command("SETMETADATA", mailbox), " ("...), e[0])
		commands = append(commands, append(wire.AppendString(append(command, ' '), e[1]), ')'))
	}
	whole, err := doAllWith(c, "METADATA", commands)
	return whole && len(commands) == len(m.entries) && m.size <= maxMetadata, err
}

// Subtract deletes the entries of a mailbox that m lacks, and returns those of m that the mailbox lacks.
func (m Metadata) Subtract(c *backend.Conn, mailbox string) (missing Metadata, err error) {
	present, err := ReadMetadata(c, mailbox, AllEntries)
	if err != nil || m.size > maxMetadata {
		return m, err
	}
	expected, stored := map[string]bool{}, map[[2]string]bool{}
	for _, e := range m.entries {
		expected[strings.ToLower(e[0])] = true
	}
	var commands [][]byte
	for _, e := range present.entries {
		if stored[e] = true; !expected[strings.ToLower(e[0])] {
			commands = append(commands, append(wire.AppendString(append(wire.Command("SETMETADATA", mailbox), " ("...), e[0]), " NIL)"...))
		}
	}
	for _, e := range m.entries {
		if !stored[e] {
			missing.entries, missing.size = append(missing.entries, e), missing.size+len(e[0])+len(e[1])
		}
	}
	_, err = c.DoAll(commands) // An entry that the server's configuration sets cannot be deleted.
	return missing, err
}

// CopyMetadata reads some trees of entries, and writes them.
func CopyMetadata(src *backend.Conn, from string, dst *backend.Conn, to, trees string) (bool, error) {
	m, err := ReadMetadata(src, from, trees)
	if err != nil {
		return false, err
	}
	return m.Write(dst, to)
}

// ReadMetadata reads some trees of a mailbox's entries, or with an empty name, the server's private ones.
func ReadMetadata(src *backend.Conn, from, trees string) (m Metadata, err error) {
	if !src.Capabilities.Has("METADATA") {
		return m, nil
	}
	_, err = src.Do(formatGetMetadata(src.Product().Quirks(), from, trees), backend.Claim{Word: "METADATA", Read: func(p *wire.Parser) error {
		if p.AString(); p.Space().Peek() != '(' {
			return nil // News of a change, without values.
		}
		p.List(func() {
			entry := p.AString()
			value, set := p.Space().NString()
			if entry == "/shared/vendor/cmu/cyrus-imapd/annotsize" {
				m.AnnotationBytes, _ = strconv.ParseInt(value, 10, 64)
			}
			if !set || product.IsServersEntry(entry) && !product.IsCyrusSetting(entry, value) {
				return
			}
			if m.size += len(entry) + len(value); m.size <= maxMetadata {
				m.entries = append(m.entries, [2]string{entry, value})
			}
		})
		return nil
	}})
	return m, err
}

func formatGetMetadata(quirks product.Quirks, mailbox, trees string) []byte {
	if mailbox != "" || quirks.ServerEntryPatterns == nil {
		return append(wire.Command("GETMETADATA (DEPTH infinity)", mailbox), " ("+trees+")"...)
	}
	command := []byte(`GETMETADATA "" (`)
	for _, pattern := range quirks.ServerEntryPatterns() {
		command = append(wire.AppendString(command, pattern), ' ')
	}
	return append(command[:len(command)-1], ')')
}
