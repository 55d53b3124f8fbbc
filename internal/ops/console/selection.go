package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/routecheck"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// A Selection is the arguments and flags of a command that looks at many accounts.
type Selection struct {
	Name, UsersFile string
	Parallel        int
}

// PlanAudit returns an audit of the selected accounts.
func (c *Console) PlanAudit(ctx context.Context, o Selection) (a *audit.Audit, err error) {
	if o.Parallel < 1 {
		return nil, errors.New("--parallel must be at least 1")
	}
	a = &audit.Audit{Config: c.Config, Parallel: o.Parallel}
	if o.Name != "" {
		if a.Key, err = routing.ParseKey(o.Name); err == nil {
			err = routecheck.Key(a.Key)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", o.Name, err)
		}
	}
	if a.Table, err = c.LoadWholeTable(ctx); err != nil {
		return nil, err
	}
	if len(a.Table.Backends()) == 0 {
		return nil, errors.New("there is no backend to look at")
	}
	if o.UsersFile != "" {
		data, err := ReadInput(o.UsersFile, "")
		if err == nil {
			a.Users, err = routefile.ReadUsers(data, a.Table)
		}
		if err != nil {
			return nil, fmt.Errorf("--users %s: %w", o.UsersFile, err)
		}
	}
	if c.Store != nil {
		a.Moves, err = moved.In(ctx, c.Store.KV(), a.Table.Canonical(a.Key.Name()))
	}
	return a, err
}

// maxImportBytes limits a file that a command reads.
const maxImportBytes = 1 << 30

// ReadInput reads a file, or with the path "-" the standard input. encoding is empty for Unicode.
func ReadInput(path, encoding string) ([]byte, error) {
	input := io.Reader(os.Stdin)
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		input = file
	}
	if encoding != "" {
		legacy, err := htmlindex.Get(encoding)
		if err != nil {
			return nil, fmt.Errorf("--encoding: %q is not known; try windows-1252, iso-8859-2, macintosh or shift_jis", encoding)
		}
		input = legacy.NewDecoder().Reader(input)
	}
	data, err := io.ReadAll(io.LimitReader(input, maxImportBytes+1))
	if len(data) > maxImportBytes {
		return nil, fmt.Errorf("%s is larger than %d MB; import it in parts", path, maxImportBytes>>20)
	}
	return data, err
}

// ParseUser returns the key of a user, given as alice or user/alice. With any other key it returns an error too.
func ParseUser(name string) (routing.Key, error) {
	if !strings.Contains(name, "/") && name != "shared" {
		name = "user/" + name
	}
	key, err := routing.ParseKey(name)
	if err != nil {
		return key, err
	} else if err := routecheck.Key(key); err != nil {
		return routing.Key{}, fmt.Errorf("%s: %w", key, err)
	} else if key.Name().Owner() == "" || !key.Name().IsRoot() {
		return key, fmt.Errorf("%s is not a user", key)
	}
	return key, nil
}
