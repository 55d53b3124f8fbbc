package control

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
)

// A statusQuery has the parameters of doveadm mailbox status.
type statusQuery struct {
	User     string   `json:"user"`
	Fields   []string `json:"field"`
	Patterns []string `json:"mailboxMask"`
}

// A mailboxQuery has the parameters of the doveadm commands that take a user's mailboxes.
type mailboxQuery struct {
	User         string   `json:"user"`
	Names        []string `json:"mailbox"`
	RequireEmpty bool     `json:"requireEmpty,omitempty"`
}

func newMailboxQuery(m Mailbox) mailboxQuery {
	return mailboxQuery{User: m.User, Names: []string{m.Name}}
}

// readInboxGUID returns the GUID of a user's INBOX.
func (d *Doveadm) readInboxGUID(ctx context.Context, user string) (string, error) {
	rows, err := Call[[]struct {
		GUID string `json:"guid"`
	}](ctx, d, "mailboxStatus", statusQuery{user, []string{"guid"}, []string{"INBOX"}})
	if err != nil || len(rows) == 0 {
		return "", err
	}
	return rows[0].GUID, nil
}

// HasMailboxEach reports for each of users whether a mailbox matches a pattern. It omits those whose
// listing fails. It creates the directories of a user who has none.
func (d *Doveadm) HasMailboxEach(ctx context.Context, users []string, pattern string) map[string]bool {
	type listQuery struct {
		User     string   `json:"user"`
		Patterns []string `json:"mailboxMask"`
	}
	queries := make([]listQuery, len(users))
	for i, user := range users {
		queries[i] = listQuery{user, []string{pattern}}
	}
	results, _ := tryEach(ctx, d, "mailboxList", queries...)
	answers := map[string]bool{}
	for i, result := range results {
		if rows, err := result.decode[[]struct{}](); err == nil {
			answers[users[i]] = len(rows) > 0
		}
	}
	return answers
}

// SetSubscription changes a subscription. Unlike SUBSCRIBE, it accepts a mailbox that does not exist.
func (d *Doveadm) SetSubscription(ctx context.Context, m Mailbox, subscribed bool) error {
	command := "mailboxUnsubscribe"
	if subscribed {
		command = "mailboxSubscribe"
	}
	return callEach(ctx, d, command, newMailboxQuery(m))
}

// PurgeCache rewrites a mailbox's index cache, which otherwise keeps the headers of expunged messages.
func (d *Doveadm) PurgeCache(ctx context.Context, m Mailbox) error {
	err := callEach(ctx, d, "mailboxCachePurge", newMailboxQuery(m))
	if errors.Is(err, errUnknownCommand) { // Dovecot has it from 2.3.11 on.
		return nil
	}
	return err
}

// CheckServer fails unless d administers the storage of conn, a session of user.
func (d *Doveadm) CheckServer(ctx context.Context, conn *backend.Conn, user string) error {
	identity, err := conn.GetMailboxIdentity("INBOX")
	if err != nil || identity == "" && conn.Product() != product.Cyrus && conn.Product() != product.Courier {
		return err
	}
	_, err = d.cache.orEmpty().checked.getOrLoad(cacheKey{d.url, conn.Address}, func() (struct{}, error) {
		return struct{}{}, d.compareInbox(ctx, conn, user, identity)
	})
	return err
}

func (d *Doveadm) compareInbox(ctx context.Context, conn *backend.Conn, user, identity string) error {
	// On another server, reading the GUID would create the account.
	guid := ""
	holdsMail, err := d.MayHoldMail(ctx, user)
	if err == nil && holdsMail && identity != "" {
		guid, err = d.readInboxGUID(ctx, user)
	}
	if err == nil && (guid == "" || guid != identity) {
		err = fmt.Errorf("%s leads to another server than %s: it does not have the INBOX of %s; correct the url of the control entry", d.url, conn.Address, user)
	}
	return err
}
