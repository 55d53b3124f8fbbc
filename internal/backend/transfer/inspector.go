package transfer

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// headerNameBytes is enough of a header's line to tell its name.
const headerNameBytes = 16

// An inspector finds a message's quirks as its bytes stream past.
type inspector struct {
	found  product.MessageQuirks
	inBody bool
	// hasNULMask is set if any byte is nulMask.
	hasNULMask bool
	line       []byte // the start of the header's current line
	last       byte
	// The message is well formed if these three are equal.
	crs, lfs, crlfs int
}

func (in *inspector) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	in.hasNULMask = in.hasNULMask || bytes.IndexByte(p, nulMask) >= 0
	in.crs += bytes.Count(p, []byte("\r"))
	in.lfs += bytes.Count(p, []byte("\n"))
	if in.crlfs += bytes.Count(p, []byte("\r\n")); in.last == '\r' && p[0] == '\n' {
		in.crlfs++
	}
	if in.last = p[len(p)-1]; bytes.IndexByte(p, 0) >= 0 {
		in.found |= product.Malformed
	}
	for rest := p; !in.inBody && len(rest) > 0; {
		piece, after, ended := bytes.Cut(rest, []byte("\n"))
		in.inspectHeader(piece, ended)
		rest = after
	}
	return len(p), nil
}

func (in *inspector) inspectHeader(piece []byte, endsLine bool) {
	if slices.ContainsFunc(piece, func(c byte) bool { return c >= 0x80 }) {
		in.found |= product.EightBitHeader
	}
	if in.line = append(in.line, piece[:min(len(piece), headerNameBytes-len(in.line))]...); !endsLine {
		return
	}
	if product.IsMboxHeader(in.line) {
		in.found |= product.MboxHeader
	}
	// A field's name has no space, and a line that is shorter than headerNameBytes is whole.
	if name, _, hasColon := bytes.Cut(in.line, []byte(":")); len(in.line) > 1 && in.line[0] != ' ' && in.line[0] != '\t' &&
		(bytes.ContainsAny(name, " \t") || !hasColon && len(in.line) < headerNameBytes) {
		in.found |= product.Malformed
	}
	in.inBody, in.line = string(in.line) == "\r", in.line[:0]
}

// quirks returns what was found, once the whole message has been written.
func (in *inspector) quirks() product.MessageQuirks {
	if in.crs != in.crlfs || in.lfs != in.crlfs || in.last != '\n' || !in.inBody {
		in.found |= product.Malformed
	}
	return in.found | product.AnyMessage
}

// FindSuspects reads messages of the selected mailbox, and returns those that destination may not store as they are.
func FindSuspects(c *backend.Conn, uids wire.UIDSet, destination product.Product) (suspects wire.UIDSet, err error) {
	inspectors := map[uint32]*inspector{}
	err = readChunks(c, uids, func(uid uint32, chunk string, isLast bool) {
		in := cmp.Or(inspectors[uid], new(inspector))
		if _, _ = in.Write([]byte(chunk)); !isLast {
			inspectors[uid] = in
			return
		}
		delete(inspectors, uid)
		placeholder := c.Product().Quirks().Placeholder
		if in.quirks()&destination.Quirks().Alters != 0 || in.hasNULMask && c.Product().Quirks().MasksNUL || placeholder != nil && placeholder.MatchString(chunk) {
			suspects.Add(uid)
		}
	})
	return suspects.Sorted(), err
}
