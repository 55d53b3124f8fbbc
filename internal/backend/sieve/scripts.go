package sieve

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

// maxScriptBytes bounds all of one user's scripts, which a move holds in memory.
const maxScriptBytes = 64 << 20

// An Account is one user's scripts on one backend.
type Account struct {
	stream *backend.Stream
	detach func() bool
}

// A Script is one of a user's Sieve scripts. At most one is active.
type Script struct {
	Name, Text string
	Active     bool
}

// A RefusedError is a server's NO to a command about a script.
type RefusedError struct{ Backend, Script, Reason string }

func (e *RefusedError) Error() string {
	return fmt.Sprintf("%s refuses the Sieve script %q: %q", e.Backend, e.Script, strings.TrimSpace(e.Reason))
}

// Open logs in to a backend. The connection is cut when ctx ends.
func Open(ctx context.Context, b *routing.Backend, options *backend.Options, login backend.Login) (*Account, error) {
	s, err := Protocol().Dial(ctx, b, options)
	if err != nil {
		return nil, err
	}
	a := &Account{s, context.AfterFunc(ctx, s.Abort)}
	if err := logIn(s, login); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

// Close hangs up.
func (a *Account) Close() {
	a.detach()
	a.stream.Close()
}

// do runs a command whose first argument, if it has any, is the named script.
func (a *Account) do(script, command string) (*Response, error) {
	r, err := Request(a.stream, command)
	if err == nil && !r.ok() {
		err = &RefusedError{a.stream.Name, script, r.text}
	}
	return r, err
}

// Scripts returns all the user's scripts.
func (a *Account) Scripts() ([]Script, error) {
	listing, err := Request(a.stream, "LISTSCRIPTS")
	if err != nil {
		return nil, err
	} else if !listing.ok() {
		return nil, fmt.Errorf("LISTSCRIPTS on backend %s: %q", a.stream.Name, listing.text)
	}
	scripts, size := make([]Script, len(listing.Data)), 0
	for i, line := range listing.Data {
		row := append(ParseWords(line), "", "")
		content, err := Request(a.stream, "GETSCRIPT "+Quote(row[0]))
		if err != nil {
			return nil, err
		} else if !content.ok() || len(content.Data) != 1 || len(ParseWords(content.Data[0])) != 1 {
			return nil, fmt.Errorf("GETSCRIPT %q on backend %s: %q", row[0], a.stream.Name, content.text)
		}
		scripts[i] = Script{row[0], ParseWords(content.Data[0])[0], strings.EqualFold(row[1], "ACTIVE")}
		if size += len(scripts[i].Text); size > maxScriptBytes {
			return nil, fmt.Errorf("the Sieve scripts on %s are larger than %d MB", a.stream.Name, maxScriptBytes>>20)
		}
	}
	return scripts, nil
}

// Check returns a *RefusedError if the server would not take a script. It stores nothing.
func (a *Account) Check(script Script) error {
	_, err := a.do(script.Name, "HAVESPACE "+Quote(script.Name)+" "+strconv.Itoa(max(len(script.Text), 1)))
	// A server that states no version is older than CHECKSCRIPT (RFC 5804 1.7).
	if err == nil && a.stream.Offers.Has("VERSION") && script.Text != "" {
		_, err = a.do(script.Name, "CHECKSCRIPT "+Quote(script.Text))
	}
	return err
}

// Put stores a script, and does not change which one is active.
func (a *Account) Put(script Script) error {
	_, err := a.do(script.Name, "PUTSCRIPT "+Quote(script.Name)+" "+Quote(script.Text))
	return err
}

// Install stores scripts, replacing any of the same name, and makes the active
// one active. It returns the server's refusals apart from other failures. If the
// active script is refused, none is left active.
func (a *Account) Install(scripts []Script) (refusals []*RefusedError, err error) {
	present, err := a.Scripts()
	if err != nil {
		return nil, err
	}
	var stored []Script
	for _, script := range scripts {
		if !slices.ContainsFunc(present, script.SameAs) {
			err = a.Put(script)
		}
		switch refusal, refused := errors.AsType[*RefusedError](err); {
		case refused:
			refusals, err = append(refusals, refusal), nil
		case err != nil:
			return nil, err
		default:
			stored = append(stored, script)
		}
	}
	// It comes last, since the active script may include the others.
	if active := activeName(stored); active != activeName(present) {
		_, err = a.do(active, "SETACTIVE "+Quote(active))
		if refusal, refused := errors.AsType[*RefusedError](err); refused {
			refusals = append(refusals, refusal)
			_, err = a.do("", `SETACTIVE ""`)
		}
	}
	if err == nil {
		err = a.verify(stored)
	}
	return refusals, err
}

func (a *Account) verify(stored []Script) error {
	present, err := a.Scripts()
	for _, script := range stored {
		if err == nil && !slices.ContainsFunc(present, script.SameAs) {
			err = fmt.Errorf("verify on backend %s: Sieve script %q differs from the text sent with PUTSCRIPT", a.stream.Name, script.Name)
		}
	}
	return err
}

// IsRefusal reports whether an error is a *RefusedError.
func IsRefusal(err error) bool {
	_, ok := errors.AsType[*RefusedError](err)
	return ok
}

// SameAs reports whether two scripts have the same name and text. Servers may
// change how lines end.
func (s Script) SameAs(other Script) bool {
	return s.Name == other.Name && strings.ReplaceAll(s.Text, "\r", "") == strings.ReplaceAll(other.Text, "\r", "")
}

func activeName(scripts []Script) string {
	if i := slices.IndexFunc(scripts, func(s Script) bool { return s.Active }); i >= 0 {
		return scripts[i].Name
	}
	return ""
}

// DeleteOthers deletes those of present that have no namesake in kept, and returns the rest.
func (a *Account) DeleteOthers(present, kept []Script) (remaining []Script, err error) {
	for _, script := range present {
		if slices.ContainsFunc(kept, func(other Script) bool { return other.Name == script.Name }) {
			remaining = append(remaining, script)
			continue
		}
		if script.Active {
			_, err = a.do("", `SETACTIVE ""`)
		}
		if err == nil {
			_, err = a.do(script.Name, "DELETESCRIPT "+Quote(script.Name))
		}
		if err != nil {
			return nil, err
		}
	}
	return remaining, nil
}
