package move

import (
	"fmt"
	"regexp"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// A skipList has the UIDs of the messages that the operator leaves behind, by mailbox.
type skipList map[namespace.Name]wire.UIDSet

// parseSkips reads the values of --skip, such as user/alice/Work:7,12.
func parseSkips(values []string, s *Scope) (skipList, error) {
	skips := skipList{}
	for _, value := range values {
		match := skipSyntax.FindStringSubmatch(value)
		if match == nil {
			return nil, fmt.Errorf("--skip %s: write a mailbox, a colon and UIDs, as in %s:7", value, s.Root)
		}
		key, err := routing.ParseKey(match[1])
		var uids wire.UIDSet
		name := s.Table.Canonical(key.Name())
		if err != nil || !s.Root.Contains(name) || uids.UnmarshalText([]byte(match[2])) != nil || uids.Has(0) {
			return nil, fmt.Errorf("--skip %s: that is not a set of messages in %s", value, s.Root)
		}
		skips[name] = append(skips[name], uids...).Sorted()
	}
	return skips, nil
}

var skipSyntax = regexp.MustCompile(`^(.+?):(\d[\d,]*)$`)
