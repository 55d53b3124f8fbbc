package manage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/textfile"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

const (
	// maxExamples bounds the names in one warning.
	maxExamples = 10
)

// ImportOptions are the flags of route import.
type ImportOptions struct {
	consul.Import
	File routefile.Hints
	// Encoding is empty for any form of Unicode.
	Encoding string
	// UndoMoves lets a route lead back to where a move has taken its mail from.
	UndoMoves bool
}

// Import checks a whole file of routes, and then imports it. The path "-" is standard input.
func (c *Cluster) Import(ctx context.Context, path string, options ImportOptions) error {
	if err := c.RequireConsul(); err != nil && !options.DryRun {
		return err
	}
	table, err := c.LoadBackends(ctx)
	if err != nil {
		return err
	}
	data, err := console.ReadInput(path, options.Encoding)
	if err != nil {
		return err
	}
	file, err := options.File.Read(data, table)
	if errors.Is(err, textfile.ErrNotUnicode) {
		err = fmt.Errorf("%w, or name its encoding, as in --encoding windows-1252", err)
	}
	if err != nil {
		return fmt.Errorf("nothing was imported:\n%s: %s", path, strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
	}
	for _, note := range file.Notes {
		c.Warn("%s: %s", path, note)
	}
	// A failed export must not pass for an order to remove every route.
	if len(file.Routes)+len(file.Remove) == 0 && (!options.Replace || len(bytes.TrimSpace(data)) == 0) {
		return fmt.Errorf("%s holds no routes", path)
	}
	if c.Store == nil {
		c.Say("%s holds %s, and no mistakes. Importing it needs Consul.", path, console.FormatCount(len(file.Routes), "route"))
		return nil
	}

	progress, review := c.NewProgress("buckets"), &importReview{Cluster: c, options: &options}
	options.Remove, options.Progress = file.Remove, progress.ShowCount
	options.Review = func(before, after *routing.Table) error { return review.run(ctx, before, after) }
	done, err := c.Store.Import(ctx, file.Routes, options.Import)
	if progress.Clear(); err != nil {
		return err
	}
	c.reportImport(len(file.Routes), done, options.Import)
	review.report()
	return nil
}

func (c *Cluster) reportImport(routes int, done *consul.Imported, options consul.Import) {
	verb, closing := "Imported", "This moves no mail."
	if options.DryRun {
		verb, closing = "Would import", "Nothing was written."
	}
	summary := fmt.Sprintf("%d new, %d changed, %d unchanged", done.Added, done.Changed, done.Unchanged)
	if options.Replace || done.Removed > 0 {
		summary += fmt.Sprintf("; %d removed", done.Removed)
	}
	if options.Absorb {
		summary += "; " + console.FormatCount(done.Absorbed, "key") + " absorbed"
	}
	c.Say("%s %s: %s. %s", verb, console.FormatCount(routes, "route"), summary, closing)
	if len(done.Overridden) > 0 {
		c.Warn("a key under routes/ says otherwise, and wins, for %s: %s", console.FormatCount(len(done.Overridden), "route"), examples(done.Overridden))
	}
}

func examples[T fmt.Stringer](all []T) string {
	var names []string
	for _, name := range all[:min(len(all), maxExamples)] {
		names = append(names, name.String())
	}
	if len(all) > maxExamples {
		names = append(names, "...")
	}
	return strings.Join(names, ", ")
}

// Export prints every route in force as CSV. It prints nothing if a route
// cannot be read, since a file with gaps would import as if it were whole.
// Given a proxy's state directory, it prints the table that is saved there.
func (c *Cluster) Export(ctx context.Context, stateDir string) error {
	load := func() (*routing.Table, []consul.Problem, error) { return c.Load(ctx) }
	if stateDir != "" {
		if err := c.RequireConsul(); err != nil {
			return err
		}
		load = func() (*routing.Table, []consul.Problem, error) { return c.Store.LoadSaved(ctx, stateDir) }
	}
	table, problems, err := load()
	if err != nil {
		return err
	}
	if len(problems) > 0 {
		return fmt.Errorf("nothing was exported, since %s is bad: %w; imapproxy check lists every bad entry", problems[0].Key, problems[0].Err)
	}
	if table.Len() == 0 {
		return errors.New("there are no routes, or the ACL token may not read them")
	}
	entries := make([]routing.Entry, 0, table.Len())
	for _, r := range sortedRoutes(table) {
		entries = append(entries, routing.Entry{Key: r.key, Spec: r.Spec})
	}
	return routefile.Write(c.Out, entries)
}
