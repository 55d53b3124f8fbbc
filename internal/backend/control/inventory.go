package control

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// ListStored implements [Control] through the replication protocol. It omits the mailboxes that have never had a message.
func (c *Cyrus) ListStored(ctx context.Context, user string, _ *namespace.View, root namespace.Name) (names []namespace.Name, err error) {
	if root.Owner() == "" {
		return nil, nil // The administrator's LIST has every shared mailbox.
	}
	err = c.Use(ctx, func(conn *backend.Conn, _ *backend.Dialect) error {
		if !conn.Capabilities.Has("X-REPLICATION") {
			return nil
		}
		return conn.Must(wire.Command("SYNCGET USER", user), backend.Claim{Word: "MAILBOX", Read: func(p *wire.Parser) error {
			r := readReplica(p)
			field := wire.NewParser([]byte(r.get("MBOXNAME")))
			internal := field.AString()
			if field.End() != nil { // The protocol's atoms allow more characters than IMAP's.
				internal = r.get("MBOXNAME")
			}
			if decoded, ok := namespace.DecodeUTF7(internal); ok {
				internal = decoded
			}
			// A deleted mailbox has no owner in its name.
			if name, err := namespace.ParseName(internal); err == nil && name.Owner() != "" && r.number("LAST_UID") > 0 {
				if levels := name.Below(name.Root()); levels == nil || !slices.Contains(cyrusInternalMailboxes, levels[0]) && !name.Root().Child(levels[0]).IsRetention() {
					names = append(names, root.Child(levels...))
				}
			}
			return nil
		}})
	})
	return names, err
}

// cyrusInternalMailboxes hold scripts, which move by ManageSieve, and transient notifications.
var cyrusInternalMailboxes = []string{"#sieve", "#notifications", "#jmapnotification"}

// ListStored implements [Control]. It reads the storage's directories, since even doveadm's
// listing omits a mailbox to which the user lacks the right l. Without access to them, it uses that listing.
func (d *Doveadm) ListStored(ctx context.Context, user string, view *namespace.View, root namespace.Name) (names []namespace.Name, err error) {
	class := namespace.Personal
	if root.Owner() == "" {
		class = namespace.SharedMail
	}
	for _, space := range view.Spaces(class) {
		texts, err := d.listDirectories(ctx, user, space)
		if errors.Is(err, errNoFiles) || errors.As(err, new(ExitError)) {
			texts, err = d.listMailboxes(ctx, user, space.Prefix+"*")
		}
		if err != nil {
			return nil, err
		}
		for _, text := range texts {
			if name, err := view.ParseText(text); err == nil && root.Contains(name) {
				names = append(names, name)
			}
		}
	}
	return names, nil
}

func (d *Doveadm) listMailboxes(ctx context.Context, user, pattern string) (texts []string, err error) {
	rows, err := Call[[]struct {
		Mailbox string `json:"mailbox"`
	}](ctx, d, "mailboxList", struct {
		User     string   `json:"user"`
		Patterns []string `json:"mailboxMask"`
	}{user, []string{pattern}})
	for _, row := range rows {
		texts = append(texts, row.Mailbox)
	}
	return texts, err
}

// maxDirectoryDepth ends the search in a tree that has a cycle of symbolic links.
const maxDirectoryDepth = 32

// listDirectories returns the names of the mailboxes that have a directory, in Maildir++ or in a layout with one directory for each level.
func (d *Doveadm) listDirectories(ctx context.Context, user string, space namespace.Space) (texts []string, err error) {
	const sample = "imapproxy"
	if !d.hasFiles(ctx) {
		return nil, errNoFiles
	}
	newQuery := func(login string) pathQuery { return pathQuery{login, "dir", [1]string{space.Prefix + sample}} }
	samplePath, err := callAhead(ctx, d, "mailboxPath", newQuery(user), func(login string) (pathQuery, bool) {
		return newQuery(login), space.Class == namespace.Personal
	}).parsePath()
	top, leaf := path.Split(samplePath)
	if err != nil || strings.TrimPrefix(leaf, ".") != sample {
		return nil, cmp.Or(err, errNoFiles)
	}
	add := func(relative, separator string) {
		levels := strings.Split(relative, separator)
		for i, level := range levels {
			if decoded, ok := namespace.DecodeUTF7(level); ok {
				levels[i] = decoded
			}
		}
		if relative != "INBOX" && relative != "" {
			texts = append(texts, space.Prefix+strings.Join(levels, space.Delimiter))
		}
	}
	listings := []callResult{callAhead(ctx, d, "fsIterDirs", newFileParameters(d, path.Clean(top)), func(login string) (fileParameters[string], bool) {
		reply, exists := peekEarlyReply(d, "mailboxPath", newQuery(login))
		otherPath, _ := reply.parsePath()
		return newFileParameters(d, path.Dir(otherPath)), exists && otherPath != ""
	})}
	for parents, depth := []string{""}, 0; len(parents) > 0 && depth < maxDirectoryDepth; depth++ {
		var next []string
		for i, parent := range parents {
			children, err := listings[i].decode[[]pathRow]()
			if err != nil {
				return nil, err
			}
			for _, row := range children {
				switch child := row.Path; {
				case leaf != sample:
					if relative, isMailbox := strings.CutPrefix(child, "."); isMailbox {
						add(relative, ".")
					}
				case child == "cur" || child == "dbox-Mails":
					add(parent, "/")
				case child != "new" && child != "tmp":
					next = append(next, path.Join(parent, child))
				}
			}
		}
		parents = next
		if listings, err = d.listSubdirectories(ctx, top, parents); err != nil {
			return nil, err
		}
	}
	return texts, nil
}
