package pop3

import (
	"context"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

// maxListing bounds the response to UIDL. It is enough for three million messages.
const maxListing = 128 << 20

// UIDLs returns the unique ids (RFC 1939 section 7) of the messages in a user's
// INBOX, by which a POP3 client knows what it has fetched. It changes nothing.
func UIDLs(ctx context.Context, b *routing.Backend, options *backend.Options, login backend.Login) ([]string, error) {
	s, err := Protocol().Dial(ctx, b, options)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, s.Abort)()
	if err := logIn(s, login); err != nil {
		return nil, err
	}
	lines, ok, err := RequestLines(s, "UIDL", maxListing)
	if err == nil && !ok {
		err = fmt.Errorf("backend %s refused UIDL", b.Name)
	}
	for i, line := range lines {
		_, lines[i], _ = strings.Cut(line, " ")
	}
	return lines, err
}
