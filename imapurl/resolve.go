package imapurl

import (
	"errors"
	"slices"
	"strings"
)

// reference is a URL's text in the parts of RFC 3986 section 4.1.
type reference struct {
	server, path, query piece
	hasServer, hasQuery bool
}

func splitReference(text string) (reference, error) {
	var r reference
	p := piece{text: text}
	if i := strings.IndexAny(text, ":/;?"); i >= 0 && text[i] == ':' {
		if !p.has("imap://") {
			return r, p.errorf("it does not start with imap:// (write a colon in a relative mailbox as %%3A)")
		}
		p.skip("imap:")
	}
	if r.hasServer = p.skip("//"); r.hasServer {
		r.server = p.take("/?")
	}
	r.path = p.take("?")
	r.hasQuery = p.skip("?")
	r.query = p
	return r, nil
}

// Resolve reads ref, which may be absolute or relative, with u as its base
// (RFC 5092 section 7). The user and the mechanism are inherited together, and
// only with the host. A base needs no Host. Errors are of type [*Error].
func (u *URL) Resolve(ref string) (*URL, error) {
	r, err := splitReference(ref)
	if err != nil {
		return nil, err
	}
	target := new(URL)
	if !r.hasServer {
		target.User, target.Auth, target.Host = u.User, u.Auth, u.Host
	} else if err := target.parseServer(r.server); err != nil {
		return nil, err
	}

	path := r.path.text
	if !r.hasServer && !r.path.has("/") {
		path = u.directory(r.path) + path
	}
	if err := target.parsePathOf(r.path, removeDotSegments(path)); err != nil {
		return nil, err
	}

	if ref == "" {
		target.Search = u.Search
	}
	if r.hasQuery {
		if err := target.parseSearch(r.query); err != nil {
			return nil, err
		}
	}
	return target, nil
}

// parsePathOf reads the path that written resolved to, and places an error in
// written. Resolving changes the front of a path, so it counts from the end.
func (u *URL) parsePathOf(written piece, resolved string) error {
	err := u.parsePath(piece{text: resolved})
	if e, ok := errors.AsType[*Error](err); ok {
		rest := resolved[e.Offset:]
		e.Offset = written.offset
		if strings.HasSuffix(written.text, rest) {
			e.Offset += len(written.text) - len(rest)
		}
	}
	return err
}

// directory returns the part of u's path that a relative path continues.
func (u *URL) directory(relative piece) string {
	mailbox := URL{Mailbox: u.Mailbox, UIDValidity: u.UIDValidity}
	message := mailbox
	message.UID = u.UID
	switch {
	case relative.text == "":
		return u.path()
	// RFC 5092 section 9.1 has <;UID=20> name a message in the base's mailbox,
	// where RFC 3986 would drop the last segment of that mailbox's name.
	case relative.has(";UID=") && u.List == "":
		return mailbox.path() + "/"
	case relative.has(";SECTION="), relative.has(";PARTIAL=") && u.Section == "":
		return message.path() + "/"
	default:
		path := u.path()
		return path[:strings.LastIndexByte(path, '/')+1]
	}
}

func isDotSegment(s string) bool { return s == "." || s == ".." }

// removeDotSegments is RFC 3986 section 5.2.4, for an absolute or empty path.
func removeDotSegments(path string) string {
	segments := strings.Split(path, "/")
	if isDotSegment(segments[len(segments)-1]) {
		segments = append(segments, "")
	}
	kept := segments[:1]
	for _, s := range segments[1:] {
		switch {
		case !isDotSegment(s):
			kept = append(kept, s)
		case s == ".." && len(kept) > 1:
			kept = kept[:len(kept)-1]
		}
	}
	return strings.Join(kept, "/")
}

// Cut finds the mailbox in the text of a URL or relative reference, so that it
// can be replaced and every other byte kept: before+mailbox+after is ref. The
// mailbox is still escaped, and is empty if ref names none. In a relative-path
// reference it is only the end of a name, and before is empty.
//
// Cut refuses a path with dot-segments, in which no one piece is the mailbox.
// It checks nothing else; [Parse] and [URL.Resolve] do.
func Cut(ref string) (before, mailbox, after string, err error) {
	r, err := splitReference(ref)
	if err != nil {
		return "", "", "", err
	}
	if slices.ContainsFunc(strings.Split(r.path.text, "/"), isDotSegment) {
		return "", "", "", r.path.errorf("the path has a . or .. segment")
	}
	r.path.skip("/")
	name := takeName(&r.path)
	return ref[:name.offset], name.text, ref[r.path.offset:], nil
}
