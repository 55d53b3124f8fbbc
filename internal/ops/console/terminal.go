package console

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/imapproxy/imapproxy/internal/ops/progressbar"
)

var errDeclined = errors.New("nothing was changed")

// RequireConsent returns nil if --yes is given, or if the operator confirms on a terminal.
func (c *Console) RequireConsent(ctx context.Context) error {
	if c.Yes {
		return context.Cause(ctx)
	}
	if !progressbar.IsTerminal(c.Log) || !term.IsTerminal(int(os.Stdin.Fd())) {
		return fmt.Errorf("%w: there is no terminal to ask on; give --yes to go on", errDeclined)
	}
	fmt.Fprint(c.Log, "Go on? [y/N] ")
	answers := make(chan string, 1)
	go func() { // If ctx ends first, so does the process.
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
		fmt.Fprintln(c.Log)
	}
	return errDeclined
}

// A Counter shows how many of some things are done.
type Counter struct {
	*progressbar.Bar
	unit string
}

// NewProgress returns a counter of unit, such as "accounts".
func (c *Console) NewProgress(unit string) Counter { return Counter{progressbar.New(c.Log), unit} }

// ShowCount draws the counter.
func (p Counter) ShowCount(done, total int) {
	p.Show(float64(done)/float64(total), fmt.Sprintf("%d of %d %s", done, total, p.unit))
}
