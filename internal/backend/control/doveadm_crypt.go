package control

import (
	"context"
	"errors"
)

// HasEncryption reports whether the server has the plugin mail_crypt.
func (d *Doveadm) HasEncryption() bool { return d.hasEncryption }

// CountUserKeys returns the number of a user's own mail_crypt keys.
func (d *Doveadm) CountUserKeys(ctx context.Context, user string) (int, error) {
	keys, err := Call[[]struct{}](ctx, d, "mailboxCryptokeyList", struct {
		User      string `json:"user"`
		IsUserKey bool   `json:"userKey"`
	}{user, true})
	return len(keys), err
}

// CanRead reports whether the messages of m can be decrypted without a login's password.
func (d *Doveadm) CanRead(ctx context.Context, m Mailbox) (bool, error) {
	err := callEach(ctx, d, "fetch", struct {
		User   string   `json:"user"`
		Fields []string `json:"field"`
		Query  []string `json:"query"`
	}{m.User, []string{"body"}, []string{"mailbox", m.Name, "all"}})
	if errors.As(err, new(ExitError)) {
		return false, nil
	}
	return err == nil, err
}

// DeleteUserKeys deletes a user's own mail_crypt keys, and so makes unreadable whatever they protect.
func (d *Doveadm) DeleteUserKeys(ctx context.Context, user string) error {
	type entry struct {
		User    string `json:"user"`
		Mailbox string `json:"mailbox"`
		Key     string `json:"key,omitempty"`
		Prefix  string `json:"keyPrefix,omitempty"`
	}
	for _, scope := range []string{"/shared", "/private"} {
		prefix := scope + "/vendor/vendor.dovecot/pvt/server/vendor/vendor.dovecot/pvt/crypt/"
		rows, err := Call[[]struct {
			Key string `json:"key"`
		}](ctx, d, "mailboxMetadataList", entry{User: user, Mailbox: "INBOX", Prefix: prefix})
		for _, row := range rows {
			if row.Key != "" && err == nil {
				err = callEach(ctx, d, "mailboxMetadataUnset", entry{User: user, Mailbox: "INBOX", Key: prefix + row.Key})
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
