package transfer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// nulMask is the byte that Dovecot sends in BODY[] for a NUL, which a literal cannot hold (RFC 3501 section 9).
const nulMask = 0x80

// HasMaskedNUL reports whether BODY[] may differ from the stored bytes of the message uid in the selected
// mailbox. It is for a product with the quirk MasksNUL, and a BODY[] that contains the byte 0x80.
//
// BINARY[] shows the stored NULs, but also those of the parts that it decodes (RFC 3516), which are subtracted.
func HasMaskedNUL(c *backend.Conn, uid uint32) (bool, error) {
	set := strconv.FormatUint(uint64(uid), 10)
	count, err := countNULs(c, set, "")
	var encoded []string
	if err == nil && count > 0 {
		err = FetchItems(c, set, "BODY", func(_ uint32, values map[string][]byte) error {
			if structure, present := values["BODY"]; present {
				p := wire.NewParser(structure)
				encoded = listEncodedParts(&p, "", "1")
			}
			return nil
		})
	}
	for _, section := range encoded {
		if err == nil && count > 0 {
			var decoded int
			decoded, err = countNULs(c, set, section)
			count -= decoded
		}
	}
	if errors.As(err, new(wire.Status)) && c.Failure() == nil {
		return true, nil // The server cannot decode it, so nothing rules a NUL out.
	}
	return count > 0, err
}

func countNULs(c *backend.Conn, set, section string) (count int, err error) {
	for offset, more := 0, true; more && err == nil; offset += chunkSize {
		more = false
		err = FetchItems(c, set, fmt.Sprintf("BINARY.PEEK[%s]<%d.%d>", section, offset, chunkSize), func(_ uint32, values map[string][]byte) error {
			p := wire.NewParser(values["BINARY["+section+"]"])
			if chunk, present := p.NString(); present && p.Err() == nil {
				count, more = count+strings.Count(chunk, "\x00"), len(chunk) == chunkSize
			}
			return nil
		})
	}
	return count, err
}

// listEncodedParts reads a body structure (RFC 3501 7.4.2), and returns the sections that have a transfer
// encoding. The children of a multipart start with childPrefix, and any other body is section.
func listEncodedParts(p *wire.Parser, childPrefix, section string) (sections []string) {
	p.Expect('(')
	if p.Peek() == '(' {
		for i := 1; p.Peek() == '(' && p.Err() == nil; i++ {
			child := childPrefix + strconv.Itoa(i)
			sections = append(sections, listEncodedParts(p, child+".", child)...)
		}
	} else {
		mediaType := strings.ToLower(p.AString() + "/" + p.Space().AString())
		for range 3 { // parameters, id and description
			p.Space().Value()
		}
		encoding, _ := p.Space().NString()
		p.Space().Value()
		if slices.Contains([]string{"base64", "quoted-printable"}, strings.ToLower(encoding)) {
			sections = []string{section}
		} else if mediaType == "message/rfc822" {
			p.Space().Value()
			sections = listEncodedParts(p.Space(), section+".", section+".1")
		}
	}
	for p.Accept(' ') {
		p.Value()
	}
	p.Expect(')')
	return sections
}

// markMaskedNULs changes the digest of each of suspects whose BODY[] is not what the server stores,
// so that it matches only that of another such message.
func markMaskedNULs(c *backend.Conn, suspects wire.UIDSet, digests map[uint32]Digest) error {
	if !c.Product().Quirks().MasksNUL {
		return nil
	}
	for uid := range suspects.Sorted().All() {
		digest, exists := digests[uid]
		if !exists {
			continue
		}
		if masked, err := HasMaskedNUL(c, uid); err != nil {
			return err
		} else if masked {
			digests[uid] = sha256.Sum256(digest[:])
		}
	}
	return nil
}
