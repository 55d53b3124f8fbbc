package control

import (
	"context"
	"errors"
	"path"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// CountScripts implements [Control]. The command exists only if Pigeonhole is installed.
func (d *Doveadm) CountScripts(ctx context.Context, user string) (int, error) {
	newQuery := func(login string) (map[string]string, bool) { return map[string]string{"user": login}, true }
	query, _ := newQuery(user)
	scripts, err := callAhead(ctx, d, "sieveList", query, newQuery).decode[[]struct{}]()
	if errors.Is(err, errUnknownCommand) {
		return 0, nil
	}
	return len(scripts), err
}

// CountScripts implements [Control].
func (c *Cyrus) CountScripts(ctx context.Context, user string) (count int, err error) {
	err = c.Use(ctx, func(conn *backend.Conn, _ *backend.Dialect) error {
		if !conn.Capabilities.Has("X-REPLICATION") {
			return errors.New("this Cyrus lacks X-REPLICATION")
		}
		return conn.Must(wire.Command("SYNCGET META", user), backend.Claim{Word: "SIEVE", Read: func(p *wire.Parser) error {
			readReplicaValue(p)
			count++
			return nil
		}})
	})
	return count, err
}

// ReadPlainScript returns the text of ~/.dovecot.sieve, or "". If that is a regular file, Dovecot runs it, but ManageSieve does not show it.
func (d *Doveadm) ReadPlainScript(ctx context.Context, user string) (string, error) {
	fields, err := d.lookUp(ctx, user)
	if err != nil || !path.IsAbs(fields.Home) || !d.hasFiles(ctx) {
		return "", err
	}
	newQuery := func(fields userFields) fileParameters[string] {
		return newFileParameters(d, path.Join(fields.Home, ".dovecot.sieve"))
	}
	rows, err := callAhead(ctx, d, "fsGet", newQuery(fields), func(login string) (fileParameters[string], bool) {
		entry, exists := peekEarlyReply(d, "user", userQuery{login})
		fields, _ := entry.parseUser()
		return newQuery(fields), exists && path.IsAbs(fields.Home)
	}).decode[[]struct {
		Content string `json:"content"`
	}]()
	if errors.Is(err, ErrNotFound) || len(rows) == 0 && err == nil {
		return "", nil
	} else if err != nil {
		return "", err
	}
	return rows[0].Content, nil
}
