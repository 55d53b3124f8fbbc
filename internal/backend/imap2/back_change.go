package imap2

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxSequence keeps a COPY within the 10,000 characters of RFC 1176's DEC-20 server.
const maxSequence = 9000

var errExpunged = no("EXPUNGEISSUED", "Some of the messages have been expunged")

// messages reads the set that follows a command's name.
func (b *back) messages(args *wire.Parser, byUID bool) []uint32 {
	uids, beyond := b.server.box.readMessages(args.Space(), byUID)
	if beyond {
		args.Fail("no message has such a number")
	}
	return uids
}

func (b *back) expunge(args *wire.Parser) error {
	if err := end(args); err != nil {
		return err
	}
	if !b.writable() {
		return errReadOnly
	}
	b.awaitNextValidity()
	return plainRefusal(b.server.do("EXPUNGE"))
}

func (b *back) store(args *wire.Parser, byUID bool) error {
	uids := b.messages(args, byUID)
	how, silent := strings.CutSuffix(args.Space().Keyword(), ".SILENT")
	if how != "FLAGS" && how != "+FLAGS" && how != "-FLAGS" {
		args.Fail("expected FLAGS, +FLAGS or -FLAGS")
	}
	// \Draft is not in PERMANENTFLAGS, and so is ignored (RFC 3501 7.1).
	flags, _ := readFlags(args.Space())
	if err := end(args); err != nil {
		return err
	}
	if !b.writable() {
		return errReadOnly
	}
	box := b.server.box
	if flags = without(flags, flagRecent); len(flags) == 0 && how == "FLAGS" {
		how, flags = "-FLAGS", box.flags // IMAP2 has no empty list.
	}
	for batch := range slices.Chunk(uids, batchSize) {
		if len(flags) > 0 {
			if err := b.server.about(batch, "STORE", how+" "+flagList(flags), nil); err != nil {
				return plainRefusal(err)
			}
		}
		for _, uid := range batch {
			if !silent {
				box.changed[uid] = true
			}
		}
	}
	return nil
}

// copy is one command on the old server, which creates a missing destination
// and marks the originals \Seen. The first cannot be helped.
func (b *back) copy(args *wire.Parser, byUID bool) error {
	uids, destination := b.messages(args, byUID), args.Space().AString()
	if err := end(args); err != nil {
		return err
	}
	if strings.HasPrefix(destination, boardPrefix) {
		return no("CANNOT", "IMAP2 cannot copy to a bulletin board")
	}
	destination, err := b.oldName(destination)
	if err != nil {
		return err
	}
	unseen, err := b.server.matching("UNSEEN")
	if err != nil {
		return plainRefusal(err)
	}
	switch set := b.server.box.sequence(uids); {
	case !byUID && set.Len() < len(uids):
		return errExpunged
	case len(set.String()) > maxSequence:
		return no("LIMIT", "An IMAP2 server cannot copy so many scattered messages at once")
	}
	refusal := b.server.about(uids, "COPY", oldAString(destination), nil)
	if isFatal(refusal) {
		return refusal
	}
	unseen = slices.DeleteFunc(unseen, func(uid uint32) bool { return numberIn(uids, uid) == 0 })
	if err := b.server.markSeen(unseen, false); err != nil {
		return err
	}
	return plainRefusal(refusal)
}
