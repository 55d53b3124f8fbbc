package imap2

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// sequence reads the numbers of messages that exist.
func (f *front) sequence(args *wire.Parser) wire.UIDSet {
	set := readSet(args.Space(), 0)
	if set[len(set)-1].Last > f.exists {
		args.Fail("no message has such a number")
	}
	return set
}

func (f *front) fetch(args *wire.Parser) error {
	set := f.sequence(args)
	var items []string
	read := func() {
		name := args.Keyword()
		switch name {
		case "ENVELOPE", "FLAGS", "INTERNALDATE", "RFC822", "RFC822.HEADER", "RFC822.SIZE", "RFC822.TEXT":
		default:
			args.Fail("IMAP2 has no such data item")
		}
		if !slices.Contains(items, name) {
			items = append(items, name)
		}
	}
	switch {
	case args.Space().AcceptKeyword("ALL"):
		items = []string{"FLAGS INTERNALDATE RFC822.SIZE ENVELOPE"}
	case args.AcceptKeyword("FAST"):
		items = []string{"FLAGS INTERNALDATE RFC822.SIZE"}
	case args.Peek() == '(':
		if args.List(read); items == nil {
			args.Fail("expected a data item")
		}
	default:
		read()
	}
	if err := end(args); err != nil {
		return err
	}
	return f.session.do(fmt.Sprintf("FETCH %s (%s)", set, strings.Join(items, " ")))
}

func (f *front) store(args *wire.Parser) error {
	set, how := f.sequence(args), args.Space().Keyword()
	if how != "FLAGS" && how != "+FLAGS" && how != "-FLAGS" {
		args.Fail("expected FLAGS, +FLAGS or -FLAGS")
	}
	flags, others := readFlags(args.Space())
	if others > 0 {
		args.Fail("IMAP2 has no such flag")
	}
	if err := end(args); err != nil {
		return err
	}
	if f.readOnly {
		return errReadOnly
	}

	// The client is not shown \Draft, so it cannot mean to clear it.
	var drafts wire.UIDSet
	if how == "FLAGS" {
		found, err := f.session.search(fmt.Sprintf("SEARCH %s DRAFT", set))
		if err != nil {
			return err
		}
		for _, n := range found {
			drafts.Add(n)
		}
	}
	// A client may send back the flags that it was given, \Recent among them.
	err := f.session.do(fmt.Sprintf("STORE %s %s %s", set, how, flagList(without(flags, flagRecent))))
	if err != nil || drafts == nil {
		return err
	}
	return f.session.do(fmt.Sprintf(`STORE %s +FLAGS.SILENT (\Draft)`, drafts))
}

// copy takes several commands, between which messages may be renumbered, so it
// goes by UID.
func (f *front) copy(args *wire.Parser) error {
	set, destination := f.sequence(args), oldString(args.Space())
	if err := end(args); err != nil {
		return err
	}
	uids, err := f.uidsOf(set)
	if err != nil {
		return err
	}
	command := wire.Command("UID COPY "+uids, destination)
	status, err := f.session.call(command)
	if status.Code == "TRYCREATE" {
		if _, err = f.session.call(wire.Command("CREATE", destination)); err == nil {
			_, err = f.session.call(command)
		}
	}
	if err != nil {
		return err
	}

	// The copies exist, so no refusal from here on may fail the command.
	if !f.readOnly {
		if err := f.session.do("UID STORE " + uids + ` +FLAGS (\Seen)`); isFatal(err) {
			return err
		}
	}
	copied, err := f.session.search("SEARCH UID " + uids)
	if isFatal(err) {
		return err
	}
	for _, n := range copied {
		putf(f.old, "* %d COPY", n)
	}
	return nil
}

// uidsOf returns the UIDs of some messages, in no more ranges than set has.
func (f *front) uidsOf(set wire.UIDSet) (string, error) {
	found, err := f.session.search("UID SEARCH " + set.String())
	if err != nil {
		return "", err
	}
	if len(found) != set.Len() {
		return "", no("", "Some of the messages have been expunged")
	}
	var uids wire.UIDSet
	for _, r := range set {
		span := r.Last - r.First
		uids.AddRange(wire.UIDRange{First: found[0], Last: found[span]})
		found = found[span+1:]
	}
	return uids.String(), nil
}

// isFatal reports whether err is worse than a refusal.
func isFatal(err error) bool { return err != nil && !errors.As(err, new(wire.Status)) }

func (f *front) search(args *wire.Parser) error {
	var keys []byte
	for more := true; more; more = args.Peek() == ' ' {
		keys = append(append(keys, ' '), modernKey(args.Space())...)
	}
	if err := end(args); err != nil {
		return err
	}
	command := "SEARCH"
	if slices.Max(keys) >= 0x80 {
		command += " CHARSET UTF-8"
	}
	found, err := f.session.search(command + string(keys))
	// The grammar has no SEARCH response without a number.
	if err == nil && len(found) > 0 {
		f.old.PutString("* SEARCH")
		for _, n := range found {
			f.old.PutString(fmt.Sprint(" ", n))
		}
		f.old.PutString("\r\n")
	}
	return err
}

// modernKey reads an IMAP2 search key and returns it as IMAP4 writes it.
func modernKey(args *wire.Parser) string {
	switch key := args.Keyword(); key {
	case "ALL", "ANSWERED", "DELETED", "FLAGGED", "NEW", "OLD", "RECENT", "SEEN",
		"UNANSWERED", "UNDELETED", "UNFLAGGED", "UNSEEN":
		return key
	case "BCC", "BODY", "CC", "FROM", "SUBJECT", "TEXT", "TO":
		return string(wire.Command(key, oldString(args.Space())))
	case "BEFORE", "ON", "SINCE":
		return key + " " + readDate(args, oldString(args.Space())).Format(modernDate)
	case "KEYWORD", "UNKEYWORD":
		flag := commonFlag(oldString(args.Space()))
		system, isSystem := strings.CutPrefix(flag, `\`)
		switch {
		case flag == "":
			args.Fail("IMAP2 has no such flag")
		case isSystem && key == "UNKEYWORD":
			return "NOT " + system
		case isSystem:
			return system
		}
		return key + " " + flag
	default:
		args.Fail("IMAP2 has no such search key")
		return ""
	}
}
