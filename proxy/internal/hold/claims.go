package hold

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// A HeldError stops a command before it has had any effect, because a move holds
// Name. The caller waits with [Tables.AwaitRelease], and runs the command again.
type HeldError struct{ Name namespace.Name }

func (*HeldError) Error() string { return "the mailbox is being moved" }

// Claims records the trees that one session's running commands use. Only
// IsWorkingIn may be called from another goroutine.
type Claims struct {
	tables  *Tables
	running atomic.Pointer[routing.Table] // the table of the running commands, or nil

	// mu guards writes to the fields below, and reads by other goroutines.
	mu             sync.Mutex
	home, selected namespace.Name   // claimed implicitly by every command
	roots          []namespace.Name // claimed explicitly
}

// NewClaims returns the Claims of a session with no running command.
func NewClaims(tables *Tables) *Claims { return &Claims{tables: tables} }

// SetHome sets the mailbox whose route is the user's home.
func (c *Claims) SetHome(name namespace.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.home = name
}

// SetSelected sets the selected mailbox. name is zero for none.
func (c *Claims) SetSelected(name namespace.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.selected = name
}

// Begin records that a command runs under table, and reports whether table is
// still current. The store precedes the check, so either a move sees the
// command, or the command sees the hold.
func (c *Claims) Begin(table *routing.Table) bool {
	c.running.Store(table)
	return table == c.tables.Current()
}

// RunningTable returns the table of the running commands, or nil if there are none.
func (c *Claims) RunningTable() *routing.Table { return c.running.Load() }

// Finish records that no command is running.
func (c *Claims) Finish() {
	c.running.Store(nil)
	if len(c.roots) > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.roots = nil
	}
}

// A Command describes the command that makes a claim.
type Command struct {
	Table *routing.Table
	// OnSelected is set if the command acts on the selected mailbox. Any other
	// command that names it may unselect it and continue, so it claims explicitly.
	OnSelected bool
	// MaxRoots, unless it is zero, limits the explicit claims. The [HeldError]
	// at the limit makes the caller drain its pipeline and call Finish.
	MaxRoots int
}

// Claim records that command uses the mailbox name, so that a move waits for
// it. It returns a [HeldError] if the move came first.
func (c *Claims) Claim(command Command, name namespace.Name) error {
	root := name.Root()
	if implicit := root == c.home.Root() || name == c.selected && command.OnSelected; !implicit && !slices.Contains(c.roots, root) {
		if command.MaxRoots > 0 && len(c.roots) >= command.MaxRoots {
			return &HeldError{name}
		}
		c.mu.Lock()
		c.roots = append(c.roots, root)
		c.mu.Unlock()
	}
	table, latest := command.Table, c.tables.Current()
	if latest.Held(name) || latest != table && (table.Held(name) || !access.SameTarget(latest.Lookup(name), table.Lookup(name))) {
		return &HeldError{name}
	}
	return nil
}

// ClaimTree is Claim for a mailbox and all its descendants.
func (c *Claims) ClaimTree(command Command, name namespace.Name) error {
	if err := c.Claim(command, name); err != nil {
		return err
	}
	if command.Table != c.tables.Current() {
		return &HeldError{name} // A descendant may have moved.
	}
	if held, found := command.Table.FindHeld(name); found {
		return &HeldError{held}
	}
	return nil
}

// IsWorkingIn reports whether a command that began before h may still use the held tree.
func (c *Claims) IsWorkingIn(h routing.Hold) bool {
	table := c.running.Load()
	if table == nil || slices.Contains(table.Holds(), h) || h.Primary == "" && table.Held(h.Root) {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	isHeldRoot := func(name namespace.Name) bool { return c.tables.Current().Concerns(h, name) }
	return isHeldRoot(c.home) || isHeldRoot(c.selected) || slices.ContainsFunc(c.roots, isHeldRoot)
}
