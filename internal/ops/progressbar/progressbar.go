// Package progressbar shows how far a command has got: as a bar on a terminal,
// and elsewhere as a plain line now and then.
package progressbar

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

const (
	// lineInterval parts two lines where there is no terminal to draw on.
	lineInterval = 5 * time.Second
	width        = 20
)

// A Bar is safe for concurrent use.
type Bar struct {
	w        io.Writer
	terminal bool

	mu    sync.Mutex
	shown time.Time
	drawn bool
}

// IsTerminal reports whether w is one.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// New returns a Bar that has shown nothing yet.
func New(w io.Writer) *Bar { return &Bar{w: w, terminal: IsTerminal(w), shown: time.Now()} }

// Show shows a part from 0 to 1, and a text.
func (b *Bar) Show(part float64, text string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.terminal {
		// Wrapping is off meanwhile, so that a narrow terminal keeps one line.
		fmt.Fprintf(b.w, "\r\x1b[?7l[%-*s] %s\x1b[K\x1b[?7h", width, strings.Repeat("#", min(max(int(width*part), 0), width)), text)
		b.drawn = true
	} else if time.Since(b.shown) >= lineInterval {
		fmt.Fprintln(b.w, text)
		b.shown = time.Now()
	}
}

// Clear takes the bar off the screen.
func (b *Bar) Clear() { b.write("") }

// Printf writes a line in place of the bar.
func (b *Bar) Printf(format string, args ...any) { b.write(fmt.Sprintf(format+"\n", args...)) }

func (b *Bar) write(text string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.drawn {
		text, b.drawn = "\r\x1b[K"+text, false
	}
	fmt.Fprint(b.w, text)
}
