// Package manage does the work of the commands that show, edit and check a cluster's table.
package manage

import (
	"github.com/imapproxy/imapproxy/internal/ops/console"
)

// A Cluster has those commands.
type Cluster struct{ *console.Console }
