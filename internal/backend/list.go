package backend

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// MaxMailboxes is the limit of a listing for a command-line tool.
const MaxMailboxes = 1_000_000

// ErrTooManyRows reports a listing beyond its limit.
var ErrTooManyRows = errors.New("the listing has too many rows")

// List returns the server's mailboxes in some scopes, and maybe others; and if
// asked, its subscriptions too. A name that view cannot read is left out.
func (c *Conn) List(view *namespace.View, scopes []namespace.Scope, subscriptions bool, maxRows int) ([]listing.Row, error) {
	return c.ListWith(view, listing.Request{Scopes: scopes, Content: listing.WithSubscriptions(subscriptions), MaxRows: maxRows})
}

// ListWith is List for any request.
func (c *Conn) ListWith(view *namespace.View, r listing.Request) ([]listing.Row, error) {
	users, recordsUsage := view.OtherUsersPattern()
	if r.Remote || !recordsUsage || !slices.ContainsFunc(r.Scopes, func(s namespace.Scope) bool { return isMissingUser(view, s, nil) }) {
		return c.list(view, r)
	}
	patterns := view.Patterns(r.Scopes)
	rows, err := c.list(view, r)
	if err != nil || !slices.ContainsFunc(r.Scopes, func(s namespace.Scope) bool { return isMissingUser(view, s, rows) }) {
		return rows, err
	}
	// The server may encode that user in a way that no listing has shown yet.
	usersRequest := listing.Request{Content: listing.Mailboxes, MaxRows: r.MaxRows}
	if _, err := c.readRows(view, [][]byte{usersRequest.FormatList(c.Capabilities.Has, users)}, usersRequest); err != nil || slices.Equal(patterns, view.Patterns(r.Scopes)) {
		return rows, c.Failure()
	}
	return c.list(view, r)
}

// AdjustContent returns content, with all mailboxes in place of those that the server cannot select (RFC 5258, RFC 6154).
func (c *Conn) AdjustContent(content listing.Content) listing.Content {
	selectsSpecialUse := c.Capabilities.Has("SPECIAL-USE") || c.product.Quirks().SelectsSpecialUse
	if content.Has(listing.SelectedMailboxes) && !c.Capabilities.Has("LIST-EXTENDED") || content.Has(listing.SpecialUseMailboxes) && !selectsSpecialUse {
		return content&^listing.SelectedMailboxes | listing.Mailboxes
	}
	return content
}

func isMissingUser(view *namespace.View, scope namespace.Scope, rows []listing.Row) bool {
	owner := scope.Root.Owner()
	return owner != "" && owner != view.Viewer().User && !slices.ContainsFunc(rows, func(row listing.Row) bool { return row.Name.Owner() == owner })
}

func (c *Conn) list(view *namespace.View, r listing.Request) ([]listing.Row, error) {
	r.JoinsPatterns = c.product.Quirks().ScansForEachList
	commands := r.FormatCommands(view, c.Capabilities.Has)
	rows, err := c.readRows(view, commands, r)
	if r.Returns != nil && c.Failure() == nil && (err != nil || slices.ContainsFunc(rows, listing.Row.MayLackStatus)) {
		r.Returns = nil
		return c.list(view, r)
	}
	if len(commands) > 1 && view.HasSubtreeSpaces() {
		rows = listing.RemoveDuplicates(rows) // The patterns may overlap.
	}
	return rows, err
}

// readRows runs the listing commands of request, and returns the rows whose names view can parse.
func (c *Conn) readRows(view *namespace.View, commands [][]byte, request listing.Request) ([]listing.Row, error) {
	var rows []listing.Row
	listsParents, codec := c.product.Quirks().SubscribesParents, view.NewCodec()
	err := c.readListing(commands, request.MaxRows, func(r listing.Response, isLSUB bool) {
		if !isLSUB {
			view.RecordUsage(r.EncodedName, r.Selectable)
		}
		name, err := codec.Parse(r.EncodedName)
		if err != nil && c.OnInvalidName != nil && r.Selectable && !isLSUB {
			c.OnInvalidName(r.EncodedName)
		}
		if err != nil || IsTombstone(name) || isLSUB && !r.Selectable && listsParents {
			return
		}
		if len(rows) == cap(rows) {
			rows = slices.Grow(rows, len(rows)) // append alone would copy a long listing five times over.
		}
		row := listing.Row{Name: name, Attributes: r.Attributes, Subscription: isLSUB}
		if rows = append(rows, row); request.Content.Has(listing.SubscribedMailboxes) && row.Has(`\Subscribed`) {
			rows = append(rows, listing.Row{Name: name, Subscription: true})
		}
	}, newReturnClaims(request.Returns)...)
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// HiddenSubscriptions returns the subscriptions to missing mailboxes that [Conn.List] does not get from this product.
func (c *Conn) HiddenSubscriptions(view *namespace.View, scopes []namespace.Scope, maxRows int) (rows []listing.Row, err error) {
	if !c.product.Quirks().HidesStaleSubscriptions || !c.Capabilities.Has("LIST-EXTENDED") {
		return nil, nil
	}
	var commands [][]byte
	for _, pattern := range view.Patterns(listing.Subscriptions.AdjustScopes(scopes)) {
		commands = append(commands, wire.AppendString([]byte(`LIST (SUBSCRIBED) "" `), pattern))
	}
	err = c.readListing(commands, maxRows, func(r listing.Response, _ bool) {
		row := listing.Row{Attributes: r.Attributes}
		if name, err := view.Parse(r.EncodedName); err == nil && row.Has(`\NonExistent`) && row.Has(`\Subscribed`) {
			rows = append(rows, listing.Row{Name: name, Subscription: true})
		}
	})
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// readListing runs commands, and calls visit for each LIST and LSUB response. It
// returns ErrTooManyRows if there are more than maxRows of either kind, and any
// status other than OK, because a partial listing would look like deleted mailboxes.
func (c *Conn) readListing(commands [][]byte, maxRows int, visit func(r listing.Response, isLSUB bool), claims ...Claim) error {
	var (
		listCount, lsubCount int
		parser               listing.ResponseParser
	)
	newClaim := func(word string, count *int) Claim {
		return c.newListClaim(word, func(held []byte) error {
			if *count++; *count > maxRows {
				return checkOverflow(*count, maxRows)
			}
			response, err := parser.Parse(held)
			if err == nil {
				visit(response, word == "LSUB")
			}
			return err
		})
	}
	statuses, err := c.DoAll(commands, append(claims, newClaim("LIST", &listCount), newClaim("LSUB", &lsubCount))...)
	if err != nil {
		return err
	}
	for _, status := range statuses {
		if !status.OK() {
			return status
		}
	}
	if max(listCount, lsubCount) > maxRows {
		return ErrTooManyRows
	}
	return nil
}

// newListClaim returns a claim that calls read with what follows word in a response,
// and then in each like response that is buffered, which it does not copy.
func (c *Conn) newListClaim(word string, read func(held []byte) error) Claim {
	start := []byte("* " + word + " ")
	return Claim{word, func(p *wire.Parser) error {
		err := read(p.Rest())
		c.ConsumeLines(func(line []byte) bool {
			rest, ok := bytes.CutPrefix(line, start)
			if mayHaveLiteral := bytes.HasSuffix(line, []byte("}")); err != nil || !ok || mayHaveLiteral || len(line) > c.options.HeldResponse {
				return false
			}
			err = read(rest)
			return true
		})
		return err
	}}
}

// newReturnClaims returns the claims that fill returns, which may be nil.
func newReturnClaims(returns *listing.Returns) (claims []Claim) {
	if returns == nil {
		return nil
	}
	for _, option := range returns.Options {
		word, _, _ := strings.Cut(option, " ")
		claims = append(claims, Claim{word, func(p *wire.Parser) error {
			name := p.AString()
			returns.Put(word, name, p.Rest())
			return nil
		}})
	}
	// Dovecot reports a failed STATUS in an untagged NO, which may name a mailbox that the client is not shown.
	return append(claims, Claim{"NO", func(*wire.Parser) error { return nil }})
}

// checkOverflow lets a listing that is somewhat over maxRows finish, which keeps
// the connection usable, and fails one that may never end.
func checkOverflow(rowCount, maxRows int) error {
	if rowCount > 2*maxRows+100_000 {
		return ErrTooManyRows
	}
	return nil
}
