package rename

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
)

// A temporary name is the old name, temporaryMark, four random characters and
// four that are a checksum of the rest. The checksum keeps a user's own mailbox
// from being taken for one. As it starts with the old name, a listing of that
// name finds it, wherever the names beside it are routed.
const temporaryMark = "-Renaming-"

func temporaryName(name namespace.Name) namespace.Name {
	parent, _ := name.Parent()
	start := name.Below(parent)[0] + temporaryMark + strings.ToLower(rand.Text()[:4])
	return parent.Child(start + checksum(start))
}

func checksum(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:2])
}

// originalName reverses temporaryName. It reports false for any other name.
func originalName(temporary namespace.Name) (namespace.Name, bool) {
	key := temporary.Key()
	at := len(key) - len(temporaryMark) - 8
	if at <= 0 || !strings.HasPrefix(key[at:], temporaryMark) || temporary.IsRoot() {
		return namespace.Name{}, false
	}
	level := key[strings.LastIndex(key, namespace.Separator)+1:]
	return namespace.FromKey(key[:at]), len(level) > len(temporaryMark)+8 && checksum(level[:len(level)-4]) == level[len(level)-4:]
}

// IsTemporary reports whether a RENAME has given a mailbox this name for a moment.
func IsTemporary(name namespace.Name) bool {
	_, ok := originalName(name)
	return ok
}

// ListRecovered returns a listing, after it has dealt with the orphans in it:
// the mailboxes that an interrupted RENAME has left under temporary names. An
// empty one is deleted. Any mail goes back under the old name.
func (r *Renamer) ListRecovered(list func() (*tree.Listing, error)) (*tree.Listing, error) {
	found, err := list()
	if err != nil {
		return nil, err
	}
	if changed, err := r.recoverAll(found.Orphans); err != nil || !changed {
		return found, err
	}
	return list()
}

// recoverAll returns only an error that ends the client's connection.
func (r *Renamer) recoverAll(orphans []tree.Orphan) (changed bool, lost error) {
	for _, orphan := range orphans {
		if r.account.Env().Cluster.IsRenaming(orphan.Name) || r.account.Mailboxes.Claim(orphan.Name) != nil {
			continue
		}
		c, err := r.account.Connections.Connect(orphan.Backend)
		if err == nil {
			_, err = r.account.Connections.GetNames(c)
		}
		if err == nil {
			err = storedMailbox{r, c, orphan.Name}.recover()
		}
		if wire.IsBye(err) {
			return changed, err
		} else if err != nil {
			r.account.Warn("cannot recover a mailbox from its temporary name", zap.Stringer("mailbox", orphan.Name), zap.Error(err))
		}
		changed = changed || err == nil
	}
	return changed, nil
}

func (m storedMailbox) recover() error {
	original, _ := originalName(m.name)
	if err := m.returnChildren(original); err != nil {
		return err
	}
	err := m.withSource(m.connection, m.backendName(), false, func(source *transfer.Source, _ backend.Selection) error {
		uids, err := source.Search("ALL")
		if err != nil || len(uids) == 0 {
			return err
		}
		// The name may be in use again, so this mailbox cannot simply take it.
		if _, err := source.Do(wire.Command("CREATE", m.other(original).backendName())); err != nil {
			return err
		}
		copied, err := transfer.CopyWithin(source, uids.Sorted(), m.other(original).backendName())
		if err == nil {
			err = source.Remove(copied.Sources)
		}
		if err != nil {
			return err
		}
		return requireEmpty(source)
	})
	if err != nil {
		return err
	}
	return m.connection.Must(wire.Command("DELETE", m.backendName()))
}
