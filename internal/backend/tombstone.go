package backend

import (
	"encoding/base32"
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// tombstonePrefix starts the name of a tombstone: an empty top-level mailbox with which a move records, on
// its source, the canonical name of the account. It is a mailbox because neither Dovecot nor Cyrus, as
// installed, stores arbitrary METADATA. The rest of the name is the user in base32, which every server accepts.
const tombstonePrefix = "imapproxy-moved-"

var tombstoneEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// IsTombstone reports whether name is reserved for a tombstone. [Conn.List] omits such names.
func IsTombstone(name namespace.Name) bool {
	level, found := strings.CutPrefix(name.Key()[len(name.Root().Key()):], namespace.Separator)
	return found && name.Owner() != "" && strings.HasPrefix(level, tombstonePrefix)
}

// getTombstoneStem returns what precedes the user in the name of a tombstone, in the account of owner.
func getTombstoneStem(view *namespace.View, owner string) (string, error) {
	stem, ok := view.Encode(namespace.Inbox(owner).Child(tombstonePrefix))
	if !ok {
		return "", errors.New("the server has no personal namespace")
	}
	return stem, nil
}

// ReadTombstones returns the users whom the tombstones in the account of owner name.
func (c *Conn) ReadTombstones(view *namespace.View, owner string) (users []string, err error) {
	stem, err := getTombstoneStem(view, owner)
	if err != nil {
		return nil, nil //nolint:nilerr // No tombstone can have been written there.
	}
	const maxTombstones = 100
	err = c.readListing([][]byte{wire.AppendString([]byte(`LIST "" `), stem+"%")}, maxTombstones, func(r listing.Response, _ bool) {
		encoded, found := strings.CutPrefix(r.EncodedName, stem)
		if user, err := tombstoneEncoding.DecodeString(encoded); found && err == nil && r.Selectable {
			users = append(users, string(user))
		}
	})
	return users, err
}

// SetTombstone creates or deletes the tombstone of user, in user's account, so that its existence equals present.
func (c *Conn) SetTombstone(view *namespace.View, user string, present bool) error {
	users, err := c.ReadTombstones(view, user)
	if err != nil || slices.Contains(users, user) == present {
		return err
	}
	stem, err := getTombstoneStem(view, user)
	if err != nil {
		return err
	}
	verb := "DELETE"
	if present {
		verb = "CREATE"
	}
	return c.Must(wire.Command(verb, stem+tombstoneEncoding.EncodeToString([]byte(user))))
}
