package routefile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/imapproxy/imapproxy/routing"
)

// The columns, in their usual order.
const (
	nameColumn = iota
	backendsColumn
	modeColumn
	mountColumn
	optionsColumn
	columns
)

// The columns that are only read, and that complete a login name and a host.
const (
	domainColumn = columns + iota
	portColumn
	readColumns
)

// titles lists what a header may call each column. Write uses the first.
var titles = [readColumns][]string{
	domainColumn:   {"domain", "domainname", "maildomain", "realm"},
	portColumn:     {"port"},
	nameColumn:     {"name", "route", "mailbox", "key", "path", "mailboxname", "routename"},
	backendsColumn: {"backends", "backend", "server", "servers", "host", "hosts", "mailhost", "mailserver", "imapserver", "imaphost", "hostname", "servername", "mailstore"},
	modeColumn:     {"mode"},
	mountColumn:    {"mount"},
	optionsColumn:  {"options"},
}

// loginTitles head a name column that holds login names.
// The last two often head a row's number instead.
var loginTitles = []string{
	"user", "users", "username", "login", "loginname", "loginid", "email", "emailaddress", "mail", "mailaddress", "address", "account", "localpart", "userid", "uid",
}

const delimiters = ",\t;|"

// sampleRows is how far into a file its delimiter and header are looked for.
const sampleRows = 50

// A layout says which cell of a row holds each column, or -1 for none.
type layout struct {
	cells   [readColumns]int
	titles  []string
	width   int
	logins  bool
	ignored []string // the titles of other columns
}

// headerless has no mount column, for which any stray text would pass.
func headerless() *layout { return &layout{cells: [readColumns]int{0, 1, 2, -1, -1, -1, -1}, width: 3} }

func titleWord(cell string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || r == '/' || r == '@' || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, cell)
}

// parseHeader returns nil if the row is not a header. chosen, if not empty, is
// the title of the names. Else a column of login names is the first or the second choice.
func parseHeader(row []string, chosen string, loginsFirst bool) *layout {
	words := make([]string, len(row))
	for i, cell := range row {
		words[i] = titleWord(cell)
	}
	find := func(titles []string) int {
		for _, title := range titles {
			if i := slices.Index(words, title); i >= 0 {
				return i
			}
		}
		return -1
	}
	l := &layout{width: len(row), titles: slices.Clone(row)}
	for column := range readColumns {
		l.cells[column] = find(titles[column])
	}
	switch logins := find(loginTitles); {
	case chosen != "":
		l.cells[nameColumn], l.logins = find([]string{titleWord(chosen)}), loginsFirst
	case logins >= 0 && (loginsFirst || l.cells[nameColumn] < 0):
		l.cells[nameColumn], l.logins = logins, true
	}
	if l.cells[nameColumn] < 0 || l.cells[backendsColumn] < 0 {
		return nil
	}
	for i, cell := range row {
		if cell != "" && !slices.Contains(l.cells[:], i) {
			l.ignored = append(l.ignored, cell)
		}
	}
	return l
}

func (l *layout) cell(row []string, column int) string {
	if i := l.cells[column]; i >= 0 && i < len(row) {
		return row[i]
	}
	return ""
}

// A scanner splits text into rows, without the spaces around unquoted cells.
type scanner struct {
	csv   *csv.Reader
	text  string
	lines []string
}

func newScanner(text string, delimiter rune) *scanner {
	r := newStrictReader(text, delimiter)
	r.LazyQuotes = true
	return &scanner{r, text, strings.Split(text, "\n")}
}

func newStrictReader(text string, delimiter rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.Comment, r.FieldsPerRecord, r.ReuseRecord = delimiter, '#', -1, true
	r.TrimLeadingSpace = delimiter != '\t'
	return r
}

// next returns the next row that is not empty or a comment, and its line. The
// row is valid until the next call.
func (s *scanner) next() (row []string, line int, err error) {
	for {
		start := s.csv.InputOffset()
		if row, err = s.csv.Read(); err != nil {
			return nil, 0, err
		}
		// A stray quotation mark is let pass within a line. Across lines it would swallow rows.
		if at := slices.IndexFunc(row, func(cell string) bool { return strings.Contains(cell, "\n") }); at >= 0 {
			if _, err := newStrictReader(s.text[start:s.csv.InputOffset()], s.csv.Comma).Read(); err != nil {
				line, _ = s.csv.FieldPos(at)
				return nil, 0, fmt.Errorf("line %d: a quotation mark is not closed at the end of its cell", line)
			}
		}
		for i := range row {
			line, column := s.csv.FieldPos(i)
			if text := s.lines[line-1]; column > len(text) || text[column-1] != '"' {
				row[i] = strings.TrimSpace(row[i])
			}
		}
		if line, _ = s.csv.FieldPos(0); slices.ContainsFunc(row, func(cell string) bool { return cell != "" }) && !strings.HasPrefix(row[0], "#") {
			return row, line, nil
		}
	}
}

// detect finds the delimiter, and the line of the header or 0. The delimiter is
// the one that gives a header, or else the most routes, or else comes first.
func detect(text string, table *routing.Table, nameTitle string) (delimiter rune, header int) {
	bestRoutes, bestLength := -1, 0
	for _, candidate := range delimiters {
		routes, length := 0, 0
		s := newScanner(sample(text), candidate)
		for range sampleRows {
			row, line, err := s.next()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				continue
			}
			if routes == 0 && parseHeader(row, nameTitle, false) != nil {
				return candidate, line
			}
			length += len(row[0])
			if _, err := routing.ParseKey(row[0]); (err == nil || strings.Contains(row[0], "@")) && len(row) > 1 {
				if name, _ := findBackend(table, append(splitList(row[1]), "")[0]); table.Backend(name) != nil {
					routes++
				}
			}
		}
		if routes > bestRoutes || routes == bestRoutes && length < bestLength {
			delimiter, bestRoutes, bestLength = candidate, routes, length
		}
	}
	return delimiter, 0
}

func splitList(cell string) []string {
	return strings.FieldsFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|[]", r) })
}
