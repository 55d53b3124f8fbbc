package transfer

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Flags has each message's flags by its UID, as [SortFlags] encodes them.
type Flags map[uint32]string

// SortFlags returns the flags of a FETCH response in order, without \Recent and without parentheses.
func SortFlags(list string) string {
	flags := slices.DeleteFunc(strings.Fields(strings.Trim(list, "()")), func(f string) bool { return strings.EqualFold(f, `\Recent`) })
	slices.SortFunc(flags, func(a, b string) int { return strings.Compare(strings.ToLower(a), strings.ToLower(b)) })
	return strings.Join(flags, " ")
}

// ReadFlags returns the flags in the selected mailbox, which must not be empty.
func ReadFlags(c *backend.Conn) (Flags, error) {
	flags, sorted := Flags{}, map[string]string{}
	err := FetchItems(c, "1:*", "FLAGS", func(uid uint32, values map[string][]byte) error {
		if list, present := values["FLAGS"]; present {
			if _, seen := sorted[string(list)]; !seen { // Few lists differ, so messages share them.
				sorted[string(list)] = SortFlags(string(list))
			}
			flags[uid] = sorted[string(list)]
		}
		return nil
	})
	return flags, err
}

// StoreFlags sets the flags of messages in the selected mailbox. It reports whether the server refused none.
func StoreFlags(c *backend.Conn, flags Flags) (bool, error) {
	byList := map[string]wire.UIDSet{}
	for _, uid := range slices.Sorted(maps.Keys(flags)) {
		uids := byList[flags[uid]]
		uids.Add(uid)
		byList[flags[uid]] = uids
	}
	var commands [][]byte
	for list, uids := range byList {
		for set := range uids.Batches(batchSize) {
			commands = append(commands, fmt.Appendf(nil, "UID STORE %s FLAGS.SILENT (%s)", set, list))
		}
	}
	return doAll(c, commands)
}
