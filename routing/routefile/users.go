package routefile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/textfile"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// ReadUsers returns the normalised users in a file, in order. The file has one
// login name a line, or is a table with a column of login names, or one that [Read] takes.
func ReadUsers(data []byte, table *routing.Table) (users []string, err error) {
	file, tableErr := Read(data, table)
	if tableErr == nil {
		for _, e := range file.Routes {
			users = append(users, table.Canonical(e.Key.Name()).Owner())
		}
		for _, key := range file.hostless {
			users = append(users, table.Canonical(key.Name()).Owner())
		}
	} else if users, err = readUserList(data, table); errors.Is(err, errColumns) {
		return nil, tableErr
	} else if err != nil {
		return nil, err
	}
	slices.Sort(users)
	if users = slices.DeleteFunc(slices.Compact(users), func(user string) bool { return user == "" }); len(users) == 0 {
		return nil, errors.New("it names no user")
	}
	return users, nil
}

var errColumns = errors.New("a line has several columns")

// readUserList reads a file that names no backends.
func readUserList(data []byte, table *routing.Table) ([]string, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	text = commentOutSeparatorHint(text)
	for _, delimiter := range delimiters {
		s := newScanner(text, delimiter)
		header, _, _ := s.next() // An error gives no row, which is no header.
		// parseHeader requires a column of backends, and prefers the file's own. If there is one, Read has rejected a row.
		lastBackendTitle := titles[backendsColumn][len(titles[backendsColumn])-1]
		l := parseHeader(append(slices.Clone(header), lastBackendTitle), "", true)
		if len(header) > 1 && l != nil && l.logins && l.cells[backendsColumn] == len(header) {
			return readUserColumn(s, l, table)
		}
	}
	return readUserLines(text, table)
}

// readUserColumn reads the rows below the header that l describes.
func readUserColumn(s *scanner, l *layout, table *routing.Table) (users []string, err error) {
	r := &reader{table: table, layout: l}
	for {
		row, line, err := s.next()
		if errors.Is(err, io.EOF) {
			return users, nil
		} else if err != nil {
			return nil, err
		}
		if slices.Equal(row, l.titles[:l.width-1]) {
			continue // Files that were joined repeat their header.
		}
		key, _, err := r.keyOf(row)
		if err == nil {
			err = routecheck.Key(key)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
		users = append(users, table.Canonical(key.Name()).Owner())
	}
}

// readUserLines reads one login name a line, below an optional header.
func readUserLines(text string, table *routing.Table) (users []string, err error) {
	header := ""
	for i, line := range strings.Split(text, "\n") {
		line = strings.Trim(strings.TrimRight(strings.TrimSpace(line), ",;"), `"`)
		isTitle := slices.Contains(loginTitles, strings.ToLower(strings.ReplaceAll(line, " ", "")))
		switch {
		case line == "" || line[0] == '#' || line == header && strings.Contains(header, " "):
		case strings.ContainsAny(line, delimiters):
			return nil, errColumns
		case isTitle && users == nil && header == "":
			header = line
		case isTitle && len(users) > 0 && strings.Contains(users[0], " "):
			return nil, fmt.Errorf("line %d: %q looks like a header; remove the title above it, or write user/%s for a user of that name", i+1, line, line)
		default:
			user, err := namespace.NormalizeUser(strings.TrimPrefix(line, "user/"), table.Settings().Login.DefaultDomain)
			if err == nil && strings.ContainsAny(user, ":/") {
				err = errors.New("it is not a login name alone") // The line is not quoted, as it may hold a password.
			} else if err == nil {
				err = routecheck.Key(routing.KeyOf(namespace.Inbox(user)))
			}
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
			users = append(users, user)
		}
	}
	return users, nil
}
