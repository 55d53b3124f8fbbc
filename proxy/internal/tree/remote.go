package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// remoteAttribute marks a row that only RLIST or RLSUB returned (RFC 5258 3.1).
const remoteAttribute = `\Remote`

func isRemote(row listing.Row) bool { return row.Has(remoteAttribute) }

// needsRemoteListing reports whether c's backend must also be sent RLIST (RFC 2193 section 3).
func (l *lister) needsRemoteListing(c *connpool.Connection) bool {
	return l.BackendRemote && c.Capabilities.Has("MAILBOX-REFERRALS") && !c.Product().Quirks().ListsRemoteMailboxes
}

// appendRemoteRows appends to local the rows that only RLIST and RLSUB return. It opens a
// connection of its own, because after RLIST a server may refer commands that it would otherwise relay.
func (l *lister) appendRemoteRows(local []listing.Row, c *connpool.Connection, request listing.Request) ([]listing.Row, error) {
	env := l.account.Env()
	second, _, err := l.account.Connections.Dialer().Dial(c.Backend(), env.User)
	if err != nil {
		return nil, err
	}
	defer second.Close()
	var all []listing.Row
	request.Remote = true
	err = second.Within(env.Context, func() (err error) {
		all, err = second.ListWith(c.Names().View(), request)
		return err
	})
	for _, row := range all {
		if !isRemote(row) {
			row.Attributes = append(slices.Clip(row.Attributes), remoteAttribute)
		}
		local = append(local, row)
	}
	return listing.RemoveDuplicates(local), err
}
