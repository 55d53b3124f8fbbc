package transfer

import (
	"crypto/sha256"
	"fmt"
	"hash"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// chunkSize is how much of a message is in memory while its digest is made.
const chunkSize = 1 << 20

// A Digest is the SHA-256 of a message. It is zero for the placeholder that a server shows for a message that it cannot read.
type Digest = [sha256.Size]byte

// FetchItems calls each with the items of every FETCH response that has a UID.
// Each response is held whole, so the items must be small. each must not keep the map.
func FetchItems(c *backend.Conn, set, items string, each func(uid uint32, values map[string][]byte) error) error {
	return FetchChanged(c, set, items, "", each)
}

// FetchChanged is FetchItems with modifiers, such as " (CHANGEDSINCE 7)".
func FetchChanged(c *backend.Conn, set, items, modifiers string, each func(uid uint32, values map[string][]byte) error) error {
	values := map[string][]byte{}
	return c.Must([]byte("UID FETCH "+set+" (UID "+items+")"+modifiers), backend.Claim{Word: "FETCH", Read: func(p *wire.Parser) error {
		var uid uint32
		clear(values)
		p.List(func() {
			if name := strings.ToUpper(string(p.Run(func(c byte) bool { return c != ' ' }))); name == "UID" {
				uid = p.Space().Number32()
			} else {
				name, _, _ = strings.Cut(name, "<")
				values[name] = p.Space().Value()
			}
		})
		if p.Err() != nil || uid == 0 {
			return p.Err()
		}
		return each(uid, values)
	}})
}

// readChunks calls each with the bytes of messages of the selected mailbox, in order for each UID. It skips those that are expunged.
func readChunks(c *backend.Conn, uids wire.UIDSet, each func(uid uint32, chunk string, isLast bool)) error {
	for due := range uids.Batches(batchSize) {
		for offset := 0; len(due) > 0; offset += chunkSize {
			var longer wire.UIDSet
			requested := due.Sorted()
			err := FetchItems(c, due.String(), fmt.Sprintf("BODY.PEEK[]<%d.%d>", offset, chunkSize), func(uid uint32, values map[string][]byte) error {
				p := wire.NewParser(values["BODY[]"])
				if chunk, present := p.NString(); present && p.Err() == nil && requested.Has(uid) {
					if each(uid, chunk, len(chunk) != chunkSize); len(chunk) == chunkSize {
						longer.Add(uid)
					}
				}
				return nil
			})
			if err != nil {
				return err
			}
			due = longer.Sorted()
		}
	}
	return nil
}

// Digests reads messages of the selected mailbox. Those that are gone are left out.
func Digests(c *backend.Conn, uids wire.UIDSet) (map[uint32]Digest, error) {
	var suspects wire.UIDSet
	digests, sums, placeholder := map[uint32]Digest{}, map[uint32]hash.Hash{}, c.Product().Quirks().Placeholder
	err := readChunks(c, uids, func(uid uint32, chunk string, isLast bool) {
		if sums[uid] == nil && placeholder != nil && placeholder.MatchString(chunk) {
			digests[uid] = Digest{}
			return
		} else if sums[uid] == nil {
			sums[uid] = sha256.New()
		}
		if strings.IndexByte(chunk, nulMask) >= 0 {
			suspects.Add(uid)
		}
		if sums[uid].Write([]byte(chunk)); isLast {
			digests[uid] = Digest(sums[uid].Sum(nil))
			delete(sums, uid)
		}
	})
	if err != nil {
		return nil, err
	}
	return digests, markMaskedNULs(c, suspects, digests)
}
