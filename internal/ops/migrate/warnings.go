package migrate

import (
	"regexp"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/progressbar"
)

// maxKinds bounds the kinds of warning that are shown.
const maxKinds = 50

// warnings shows each kind of warning once, since most hold for many users.
type warnings struct {
	mu      sync.Mutex
	shown   map[string]bool
	unshown int
	last    string
}

// particulars are the parts of a warning that differ from user to user.
var particulars = regexp.MustCompile(`^[^:]*: |(user|shared)[/@]\S+|"[^"]*"|\d+`)

func (w *warnings) add(bar *progressbar.Bar, name namespace.Name, texts []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.shown == nil {
		w.shown = map[string]bool{}
	}
	for _, text := range texts {
		kind := particulars.ReplaceAllString(strings.ReplaceAll(text, " "+name.Owner()+" ", " "), "")
		if w.shown[kind] || len(w.shown) == maxKinds {
			w.unshown++
			continue
		}
		if w.shown[kind] = true; !strings.HasPrefix(text, name.String()) {
			text = name.String() + ": " + text
		}
		bar.Printf("warning: %s", text)
	}
}

// once prints a line, unless it was the last that once printed.
func (w *warnings) once(bar *progressbar.Bar, line string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if line != w.last {
		w.last = line
		bar.Printf("%s", line)
	}
}

func (w *warnings) summarize(bar *progressbar.Bar) {
	if w.unshown > 0 {
		bar.Printf("warning: %d more warnings of these kinds were not shown; --report lists them by user", w.unshown)
	}
}
