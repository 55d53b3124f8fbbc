// Package routefile reads the maps that sites already have, and writes routes as CSV.
//
// It reads what spreadsheets and databases export, LDIF, Dovecot's passwd-file and
// Cyrus's list of mailboxes. It refuses a file whole if any row of it is in doubt.
// Such files hold passwords, so an error quotes only what is known to be none.
package routefile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/textfile"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

const maxErrors = 20

// Removal is the spec of a row that removes an imported route.
var Removal = &routing.Spec{Backends: []string{"(remove)"}}

// A File is the content of a file of routes.
type File struct {
	// Routes has each key once.
	Routes []routing.Entry
	// Remove has the keys whose backend is written as "(remove)".
	Remove []routing.Key
	// Notes tell of what in the file was passed over.
	Notes []string

	// hostless are the users for whom the file names no server.
	hostless []routing.Key
}

// Hints settle what a file leaves open.
type Hints struct {
	// Names is [Logins] or [Mailboxes], or empty if the file must tell.
	Names string
	// NameColumn is the title of the column, or the LDAP attribute, with the names.
	NameColumn string
	// Backend is the server of the mailboxes for which a list from Cyrus names none.
	Backend string
}

// Read parses a file, and checks each route against the backends and settings
// of a table. Its error has one line for each mistake.
func Read(data []byte, table *routing.Table) (*File, error) { return Hints{}.Read(data, table) }

// Read is the package's Read, with options.
func (o Hints) Read(data []byte, table *routing.Table) (*File, error) {
	if o.Names != "" && o.Names != Logins && o.Names != Mailboxes {
		return nil, fmt.Errorf("--names: %q is not one of %s, %s", o.Names, Logins, Mailboxes)
	}
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("this is a workbook or an archive; save the sheet as CSV")
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	r := &reader{Hints: o, table: table, layout: headerless(), seen: map[routing.Key]origin{}, specs: map[[columns]string]*routing.Spec{}}
	switch {
	case ldifStart.MatchString(sample(text)):
		r.readLDIF(text)
	case isMboxlist(text):
		err = r.readMboxlist(text)
	case isRegexMap(text):
		r.readRegexMap(text)
	case isPasswdFile(text):
		r.readPasswdFile(text)
	default:
		err = r.readTable(withoutRules(text))
	}
	if err != nil {
		return nil, err
	}
	if r.bad > len(r.mistakes) {
		r.mistakes = append(r.mistakes, fmt.Errorf("and %d more", r.bad-len(r.mistakes)))
	}
	return &r.file, errors.Join(r.mistakes...)
}

// sample returns as much of a text as its form is told from.
func sample(text string) string { return text[:min(len(text), 64<<10)] }

type reader struct {
	Hints
	table    *routing.Table
	layout   *layout
	file     File
	seen     map[routing.Key]origin
	specs    map[[columns]string]*routing.Spec
	mistakes []error
	bad      int
}

type origin struct {
	line int
	spec *routing.Spec
}

// note records an error, if err is one. line is zero where it does not help.
func (r *reader) note(line int, err error) {
	if err == nil {
		return
	}
	if line > 0 {
		err = fmt.Errorf("line %d: %w", line, err)
	}
	if r.bad++; r.bad <= maxErrors {
		r.mistakes = append(r.mistakes, err)
	}
}

// noteHostless tells of the users for whom a file names no server.
func (r *reader) noteHostless(field string) {
	switch users := len(r.file.hostless); {
	case users > 0 && len(r.seen)+r.bad == 0:
		r.note(0, fmt.Errorf("no user has a %s that names a backend", field))
	case users > 0:
		r.file.Notes = append(r.file.Notes, fmt.Sprintf("users without a %s get no route: %d", field, users))
	}
}

func (r *reader) addHostless(login string) {
	key, _ := loginKey(routecheck.PlainUser(login), "") // A name in doubt gets no route either.
	r.file.hostless = append(r.file.hostless, key)
}

func (r *reader) addLogin(login, backend string, line int) error {
	key, err := loginKey(routecheck.PlainUser(login), "")
	if err != nil {
		return err
	}
	return r.addRoute(key, [columns]string{backendsColumn: backend}, line, true)
}

// addRoute quotes the cells in an error only if it is sure what they are.
func (r *reader) addRoute(key routing.Key, cells [columns]string, line int, sure bool) error {
	spec, err := r.specFor(key, cells)
	if err != nil && !sure {
		return fmt.Errorf("%s: what follows the name is not a backend and a mode; name the columns in a header", key)
	} else if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	canonical := key.Canonical(r.table.Settings().Login.DefaultDomain)
	switch first, again := r.seen[canonical]; {
	case again && first.spec.String() != spec.String():
		return fmt.Errorf("%s already has another route on line %d", key, first.line)
	case again:
		return nil
	case spec == Removal:
		r.file.Remove = append(r.file.Remove, key)
	default:
		r.file.Routes = append(r.file.Routes, routing.Entry{Key: key, Spec: spec})
	}
	r.seen[canonical] = origin{line, spec}
	return nil
}

func (r *reader) specFor(key routing.Key, cells [columns]string) (spec *routing.Spec, err error) {
	if cells[backendsColumn] == Removal.Backends[0] {
		return Removal, nil
	}
	if err := routecheck.Key(key); err != nil {
		return nil, err
	}
	if spec = r.specs[cells]; spec != nil && spec.Mount == "" { // Whether a mount is allowed depends on the key.
		return spec, nil
	}
	if spec, err = r.parseSpec(cells); err == nil {
		err = r.table.Resolve(key, spec).Err
	}
	if err == nil {
		r.specs[cells] = spec
	}
	return spec, err
}

func (r *reader) parseSpec(cells [columns]string) (*routing.Spec, error) {
	spec := &routing.Spec{
		Backends: splitList(cells[backendsColumn]),
		Mode:     routing.Mode(strings.ToLower(strings.TrimSpace(cells[modeColumn]))),
		Mount:    cells[mountColumn],
	}
	if name, _ := findBackend(r.table, cells[backendsColumn]); r.table.Backend(name) != nil {
		spec.Backends = []string{name} // An IPv6 address has brackets, as a list may.
	}
	for i, text := range spec.Backends {
		var err error
		if spec.Backends[i], err = findBackend(r.table, text); err != nil {
			return nil, err
		}
	}
	if spec.Mode == "null" || spec.Mode == `\n` { // as databases write an empty cell
		spec.Mode = ""
	}
	for _, option := range splitList(strings.ToLower(cells[optionsColumn])) {
		switch option {
		case "pool":
			spec.Pool, spec.Backends = spec.Names(), nil
		case "replicated":
			spec.Replicated = true
		case "login_referral":
			spec.LoginReferral = true
		default:
			return nil, fmt.Errorf("options: %q is not one of pool, replicated, login_referral", option)
		}
	}
	return spec, nil
}
