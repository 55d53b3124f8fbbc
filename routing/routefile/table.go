package routefile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// readTable reads CSV or TSV.
func (r *reader) readTable(text string) error {
	text = commentOutSeparatorHint(text)
	delimiter, header := detect(text, r.table, r.NameColumn)
	if header == 0 && r.NameColumn != "" {
		return fmt.Errorf("no header has the column %q beside one for the backend", r.NameColumn)
	}
	for s := newScanner(text, delimiter); ; {
		row, line, err := s.next()
		switch {
		case errors.Is(err, io.EOF):
			r.noteHostless("server")
			return nil
		case err != nil:
			return err
		case line < header:
			r.note(line, r.skipTitle(row, line))
		case line == header:
			r.setHeader(row, holdsRoutes(text, delimiter, header, parseHeader(row, r.NameColumn, false)))
		case header > 0 && r.layout.cell(row, backendsColumn) != "" && isNull(r.layout.cell(row, backendsColumn)):
			key, _, _ := r.keyOf(row) // A name in doubt gets no route either.
			r.file.hostless = append(r.file.hostless, key)
		default:
			r.note(line, r.addRow(row, line, header > 0))
		}
	}
}

// commentOutSeparatorHint disables the first line that Excel may write, such as "sep=;".
func commentOutSeparatorHint(text string) string {
	if strings.HasPrefix(text, "sep=") {
		return "#" + text
	}
	return text
}

func (r *reader) skipTitle(row []string, line int) error {
	if _, err := routing.ParseKey(row[0]); err == nil || len(row) > 1 && strings.Contains(row[0], "@") && row[1] != "" {
		return errors.New("a route stands above the header")
	}
	r.file.Notes = append(r.file.Notes, fmt.Sprintf("line %d is above the header, and is ignored", line))
	return nil
}

// holdsRoutes tells a column of routes from one of people's names, which has the same title.
func holdsRoutes(text string, delimiter rune, header int, l *layout) bool {
	s := newScanner(sample(text), delimiter)
	for range sampleRows {
		if row, line, err := s.next(); err == nil && line > header {
			if _, err := routing.ParseKey(l.cell(row, nameColumn)); err == nil {
				return true
			}
		}
	}
	return false
}

func (r *reader) setHeader(row []string, holdsRoutes bool) {
	r.layout = parseHeader(row, r.NameColumn, !holdsRoutes)
	for _, title := range r.layout.ignored {
		r.file.Notes = append(r.file.Notes, fmt.Sprintf("the column %q is ignored", title))
	}
}

func (r *reader) keyOf(row []string) (key routing.Key, isLogin bool, err error) {
	domain := r.layout.cell(row, domainColumn)
	if isNull(domain) {
		domain = ""
	}
	return r.parseKey(r.layout.cell(row, nameColumn), domain)
}

func (r *reader) addRow(row []string, line int, headed bool) error {
	l := r.layout
	if headed && slices.Equal(row, l.titles) {
		return nil // Files that were joined repeat their header.
	}
	key, isLogin, err := r.keyOf(row)
	if err != nil {
		return err
	}
	for _, cell := range row[min(len(row), l.width):] {
		if cell != "" {
			what := fmt.Sprintf("%q", cell)
			if isLogin || l.ignored != nil {
				what = "a cell"
			}
			return fmt.Errorf("%s is beyond the last column; part backends by spaces, and name any other column in a header", what)
		}
	}
	var cells [columns]string
	for column := backendsColumn; column < columns; column++ {
		cells[column] = l.cell(row, column)
	}
	if user, address := namespace.SplitUser(cells[backendsColumn]); isLogin && address != "" && (headed || r.isBackend(address)) { // Perdition's servername
		if err := r.checkSameUser(key, user); err != nil {
			return err
		}
		cells[backendsColumn] = address
	}
	if port := l.cell(row, portColumn); !isNull(port) {
		cells[backendsColumn] = withPort(r.table, cells[backendsColumn], strings.TrimSuffix(port, ".0")) // pandas writes 143.0 in a column with empty cells.
	}
	// A row that has a cell too few or too many may have anything in any column.
	return r.addRoute(key, cells, line, headed && (l.ignored == nil || len(row) == l.width) || !headed && !isLogin)
}
