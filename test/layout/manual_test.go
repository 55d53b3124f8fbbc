package layout

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const manualIndex = "docs/README.md"

var (
	fencedCode    = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode    = regexp.MustCompile("`[^`\n]*`")
	linkTarget    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	headingText   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

// A link leads to a file, by its path from the top of the repository, and perhaps to a heading there.
type link struct{ file, anchor string }

// A page is what a Markdown file links to, and what may be linked to in it.
type page struct {
	links   []link
	anchors []string
}

// parsePage leaves out links to other sites. It names anchors as GitHub does.
func parsePage(file, text string) (p page) {
	text = fencedCode.ReplaceAllString(text, "")
	seen := map[string]int{}
	for _, heading := range headingText.FindAllStringSubmatch(text, -1) {
		anchor := strings.ReplaceAll(notInAnAnchor.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-")
		if seen[anchor]++; seen[anchor] > 1 {
			anchor += "-" + strconv.Itoa(seen[anchor]-1)
		}
		p.anchors = append(p.anchors, anchor)
	}
	for _, target := range linkTarget.FindAllStringSubmatch(inlineCode.ReplaceAllString(text, ""), -1) {
		switch to, anchor, _ := strings.Cut(target[1], "#"); {
		case to == "":
			p.links = append(p.links, link{file, anchor})
		case !strings.Contains(to, ":"):
			p.links = append(p.links, link{path.Join(path.Dir(file), to), anchor})
		}
	}
	return p
}

func readPages(t *testing.T, repository fs.FS) map[string]page {
	t.Helper()
	pages := map[string]page{}
	err := fs.WalkDir(repository, ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case file != "." && entry.IsDir() && (file == "dist" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case path.Ext(file) != ".md":
			return nil
		}
		text, err := fs.ReadFile(repository, file)
		pages[file] = parsePage(file, string(text))
		return err
	})
	if err != nil || len(pages[manualIndex].links) == 0 {
		t.Fatalf("cannot read the manual and its index: %v", err)
	}
	return pages
}

func TestEveryLinkInTheManualResolves(t *testing.T) {
	t.Parallel()
	repository := os.DirFS("../..")
	pages := readPages(t, repository)
	for file, p := range pages {
		for _, l := range p.links {
			if _, err := fs.Stat(repository, l.file); err != nil {
				t.Errorf("%s links to %s, which does not exist", file, l.file)
			} else if l.anchor != "" && !slices.Contains(pages[l.file].anchors, l.anchor) {
				t.Errorf("%s links to %s#%s, which is no heading there", file, l.file, l.anchor)
			}
		}
	}
}

func TestTheIndexNamesEveryPage(t *testing.T) {
	t.Parallel()
	pages := readPages(t, os.DirFS("../.."))
	for file := range pages {
		if strings.HasPrefix(file, "docs/") && file != manualIndex && !slices.Contains(pages[manualIndex].links, link{file: file}) {
			t.Errorf("%s does not name %s", manualIndex, file)
		}
	}
}
