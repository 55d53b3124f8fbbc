package layout

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

const specificationsPage = "docs/reference/specifications.md"

var (
	emptyCell       = regexp.MustCompile(`\|\s*\|`)
	testReference   = regexp.MustCompile(`\b(?:Test|Fuzz)[A-Z]\w*`)
	testDeclaration = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
)

func findTestNames(repository fs.FS) (map[string]bool, error) {
	names := map[string]bool{}
	return names, fs.WalkDir(repository, ".", func(file string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(file, "_test.go") {
			return err
		}
		text, err := fs.ReadFile(repository, file)
		for _, match := range testDeclaration.FindAllSubmatch(text, -1) {
			names[string(match[1])] = true
		}
		return err
	})
}

func TestSpecificationTablesAreFullAndNameExistingTests(t *testing.T) {
	t.Parallel()
	repository := os.DirFS("../..")
	testNames, err := findTestNames(repository)
	if err != nil {
		t.Fatal(err)
	}
	text, err := fs.ReadFile(repository, specificationsPage)
	if err != nil || !testReference.Match(text) {
		t.Fatalf("%s names no test: %v", specificationsPage, err)
	}
	columnCount := 0
	for i, line := range strings.Split(string(text), "\n") {
		if !strings.HasPrefix(line, "|") {
			columnCount = 0
			continue
		}
		if columnCount == 0 {
			columnCount = strings.Count(line, "|")
		}
		if emptyCell.MatchString(line) || strings.Count(line, "|") != columnCount {
			t.Errorf("%s:%d: a cell is empty or missing", specificationsPage, i+1)
		}
		for _, name := range testReference.FindAllString(line, -1) {
			if !testNames[name] {
				t.Errorf("%s:%d: there is no test %s", specificationsPage, i+1, name)
			}
		}
	}
}
