package control

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// ReadFingerprint implements [Control].
func (d *Doveadm) ReadFingerprint(ctx context.Context, user string) (string, error) {
	rows, err := Call[json.RawMessage](ctx, d, "mailboxStatus", statusQuery{user, []string{"uidvalidity", "uidnext", "messages", "highestmodseq"}, []string{"*"}})
	sum := sha256.Sum256(rows)
	return string(sum[:8]), err
}

// ReadFingerprint implements [Control] through the replication protocol.
func (c *Cyrus) ReadFingerprint(ctx context.Context, user string) (string, error) {
	sum := sha256.New()
	err := c.Use(ctx, func(conn *backend.Conn, _ *backend.Dialect) error {
		return conn.Must(wire.Command("SYNCGET USER", user), backend.Claim{Word: "MAILBOX", Read: func(p *wire.Parser) error {
			r := readReplica(p)
			_, err := fmt.Fprintln(sum, r.get("MBOXNAME"), r.get("UIDVALIDITY"), r.get("HIGHESTMODSEQ"))
			return err
		}})
	})
	return string(sum.Sum(nil)[:8]), err
}
