package command

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// A copyRequest is a COPY or MOVE, with its destination found.
type copyRequest struct {
	set      string
	byUID    bool
	argument mailboxArgument
	to       locator.Mailbox
}

func copyMessages(s *session.Session, c *session.Command) error {
	r, err := readCopyRequest(c)
	if err == nil {
		err = r.locate(s, c)
	}
	if err != nil {
		return err
	}
	if r.to.Connection == s.Account().Selected().Connection {
		return s.ForwardAbout(&r.to, r.argument.before, nil)
	}
	done := wire.Status{Kind: "OK", Text: c.Name() + " completed"}
	err = r.withMessages(s, func(source *transfer.Source, uids wire.UIDSet) error {
		result, err := s.Account().Mailboxes.Copy(transfer.Copy, source, uids, &r.to)
		done = withCopyUID(done, result)
		return err
	})
	if err != nil {
		return r.refuse(s, err)
	}
	return s.Reply(done)
}

func readCopyRequest(c *session.Command) (r copyRequest, err error) {
	r.set, r.byUID = string(c.Args.Space().SequenceSet()), strings.HasPrefix(c.Name(), "UID ")
	r.argument, err = readMailbox(c)
	return r, cmp.Or(err, c.Args.End())
}

func (r *copyRequest) locate(s *session.Session, c *session.Command) (err error) {
	a := s.Account()
	if err := a.Mailboxes.Claim(a.Selected().Name); err != nil {
		return err
	}
	r.to, err = a.Mailboxes.Locate(r.argument.name, access.Write)
	if err = cmp.Or(err, c.CheckNumbers()); err != nil || !s.Mailbox.HasUnreportedExpunges() {
		return err
	}
	if !r.byUID {
		set, hadExpunged := s.Mailbox.ToBackendSet([]byte(r.set))
		r.argument.before = slices.Concat(r.argument.before[:len(r.argument.before)-len(r.set)-1], set, []byte(" "))
		if r.set = string(set); hadExpunged {
			err = transfer.ErrGone // RFC 2180 4.4.1
		}
	}
	return cmp.Or(s.ReportExpunges(), err)
}

// withMessages calls work with the messages that the request names, if there are any.
func (r *copyRequest) withMessages(s *session.Session, work func(*transfer.Source, wire.UIDSet) error) error {
	connection, err := s.Account().UseSelected()
	if err != nil {
		return err
	}
	source := &transfer.Source{Conn: connection.Conn, News: s.Output().PutLine, Progress: s.ShowProgress}
	defer connection.SetWaiting(s.ShowProgress)()
	uids, err := source.Resolve(r.set, r.byUID)
	if err == nil && len(uids) > 0 {
		return work(source, uids)
	}
	status, refused := cluster.AsRefusal(err)
	if (err == nil || refused && status.Kind == "NO") && connection.Product().Quirks().ChecksDestinationFirst {
		if _, missing := r.to.Connection.Status(r.to.BackendName, "UIDVALIDITY"); product.IsNonexistent(missing) {
			return wire.No("TRYCREATE", "No such mailbox")
		}
	}
	return err
}

// refuse answers with an error from the proxy's own copying.
func (r *copyRequest) refuse(s *session.Session, cause error) error {
	status, err := s.Account().Mailboxes.RefusalAbout(&r.to, cause)
	if err != nil {
		return err
	}
	return s.ReplyAbout(&r.to, status)
}

func withCopyUID(status wire.Status, result transfer.Result) wire.Status {
	if result.UIDValidity != 0 {
		status.Code = "COPYUID"
		status.Args = strconv.FormatUint(uint64(result.UIDValidity), 10) + " " + result.Sources.String() + " " + result.Copies.String()
	}
	return status
}
