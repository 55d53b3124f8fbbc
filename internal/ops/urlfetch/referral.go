package urlfetch

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A referralError says where to go instead, in order of preference.
type referralError struct{ to []*imapurl.URL }

func (r *referralError) Error() string { return "referred to " + place(r.to[0]) }

// referred turns a refusal that has a referral into a referralError. A login
// referral changes only the server, and a mailbox referral the mailbox too.
func referred(err error, from *imapurl.URL, mailbox bool) error {
	status, ok := errors.AsType[wire.Status](err)
	if ended, isBye := errors.AsType[*backend.ByeError](err); isBye {
		status, ok = ended.Bye, true
	}
	if !ok || status.Code != "REFERRAL" {
		return err
	}
	r, failure := new(referralError), errors.New("its referral has no URL")
	for text := range strings.FieldsSeq(status.Args) {
		target, err := imapurl.Parse(text)
		if err != nil { // A client need only process IMAP URLs (RFC 2193 section 3).
			failure = fmt.Errorf("its referral has a %w", err)
			continue
		}
		next := *from
		next.Host, next.Auth = target.Host, target.Auth
		if mailbox {
			next.Mailbox = cmp.Or(target.Mailbox, from.Mailbox)
		}
		// Without a user or a mechanism, a URL means an anonymous login.
		if target.User != "" || mailbox && target.Auth == "" {
			next.User = target.User
		}
		r.to = append(r.to, &next)
	}
	if r.to == nil {
		return failure
	}
	return r
}

// place returns a URL's server and mailbox, without any token.
func place(u *imapurl.URL) string {
	return (&imapurl.URL{User: u.User, Auth: u.Auth, Host: u.Host, Mailbox: u.Mailbox}).String()
}
