package routefile

import (
	"regexp"
	"strings"
)

var (
	// sqlRule is a line that psql, mysql or sqlite3 draws.
	sqlRule   = regexp.MustCompile(`(?m)^[ +|]*[-=]{2,}[ :]*([+|][ :]*[-=]*[ :]*)+$`)
	sqlFooter = regexp.MustCompile(`^(\(\d+ rows?\)|\d+ rows? in set\b.*)$`)
)

// withoutRules takes from a table what a database's client has drawn around it.
// Every line keeps its number.
func withoutRules(text string) string {
	if !sqlRule.MatchString(sample(text)) {
		return text
	}
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if line = strings.TrimSpace(line); sqlRule.MatchString(line) || sqlFooter.MatchString(line) {
			lines[i] = ""
		} else if strings.HasPrefix(line, "|") && strings.HasSuffix(line, "|") && strings.HasPrefix(lines[i], "|") {
			lines[i] = strings.TrimSuffix(line[1:], "|")
		}
		lines[i] = quoteCells(lines[i])
	}
	return strings.Join(lines, "\n")
}

// quoteCells makes a drawn row CSV. In a drawn table, a quotation mark is only text.
func quoteCells(line string) string {
	cells := strings.Split(line, "|")
	for i, cell := range cells {
		if len(cells) > 1 && strings.Contains(cell, `"`) {
			cells[i] = `"` + strings.ReplaceAll(strings.TrimSpace(cell), `"`, `""`) + `"`
		}
	}
	return strings.Join(cells, "|")
}

// isNull reports whether a cell is empty, as databases write that.
func isNull(cell string) bool { return cell == "" || cell == "NULL" || cell == "null" || cell == `\N` }
