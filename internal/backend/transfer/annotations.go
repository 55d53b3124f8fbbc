package transfer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// annotateCapability announces the annotations of messages (RFC 5257).
const annotateCapability = "ANNOTATE-EXPERIMENT-1"

// Annotations has, by UID, the entries and values of each message that has any, as STORE takes them.
type Annotations map[uint32][]byte

// errTooManyAnnotations reports more than maxAnnotationBytes in one mailbox.
var errTooManyAnnotations = errors.New("the annotations of its messages exceed 64 MiB")

const maxAnnotationBytes = 64 << 20

// ReadAnnotations returns those of the selected mailbox. attribute is "value", or "value.priv" for the user's own.
func ReadAnnotations(c *backend.Conn, attribute string) (Annotations, error) {
	all, size := Annotations{}, 0
	if !c.Capabilities.Has(annotateCapability) {
		return all, nil
	}
	err := FetchItems(c, "1:*", "ANNOTATION (/* "+attribute+")", func(uid uint32, values map[string][]byte) error {
		var entries []byte
		p := wire.NewParser(values["ANNOTATION"])
		p.List(func() {
			entry := p.AString()
			p.Space().List(func() {
				name := p.AString()
				if value, isSet := p.Space().NString(); isSet && !strings.HasPrefix(entry, "/vendor/cmu/") {
					entries = append(wire.AppendString(append(entries, ' '), entry), " ("+name+" "...)
					entries = append(wire.AppendString(entries, value), ')')
				}
			})
		})
		if size += len(entries); size > maxAnnotationBytes {
			return errTooManyAnnotations
		} else if entries != nil {
			all[uid] = entries[1:]
		}
		return nil
	})
	return all, err
}

// IsStorableOn reports whether c has the extension that the annotations need.
func (a Annotations) IsStorableOn(c *backend.Conn) bool {
	return len(a) == 0 || c.Capabilities.Has(annotateCapability)
}

// Write stores the annotations on the copies in the selected mailbox, and reports whether the server took them all.
func (a Annotations) Write(c *backend.Conn, copyOf map[uint32]uint32) (bool, error) {
	var commands [][]byte
	for _, uid := range slices.Sorted(maps.Keys(a)) {
		if copied, ok := copyOf[uid]; ok {
			commands = append(commands, fmt.Appendf(nil, "UID STORE %d ANNOTATION (%s)", copied, a[uid]))
		}
	}
	return doAllWith(c, annotateCapability, commands)
}
