package rename

import (
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// maxNamed bounds the mailboxes that one sentence of a reply names.
const maxNamed = 10

// unfinished returns the answer to a RENAME that has failed and left something
// under the new name. The same command would now be refused, so it says what is where.
func (r *Renamer) unfinished(plan []*step, cause error) error {
	var moved, both, partial, untouched []string
	for _, s := range plan {
		switch {
		case !s.exists:
		case s.stage == removed:
			moved = append(moved, s.to.ClientName)
		case s.stage == filled:
			both = append(both, s.from.ClientName+" and "+s.to.ClientName)
		case s.stage == created:
			partial = append(partial, s.to.ClientName)
			fallthrough
		default:
			untouched = append(untouched, s.from.ClientName)
		}
	}
	status, refused := cluster.AsRefusal(cause)
	if status = locator.TranslateStatus(nil, status); !refused {
		status.Code = cluster.StatusUnavailable.Code
	}
	answer := wire.Status{Kind: "NO", Code: status.Code, Text: "The rename is unfinished, and no mail is lost." +
		sentence("Renamed", moved) + sentence("Under both names; move what is only under the first, and delete that", both) +
		sentence("Whole under the old name", untouched) + sentence("Incomplete copies, to be deleted before you try again", partial)}
	if wire.IsBye(cause) {
		r.reporter.Notify(answer)
		return cause
	}
	return answer
}

func sentence(lead string, names []string) string {
	if len(names) == 0 {
		return ""
	}
	if more := len(names) - maxNamed; more > 0 {
		names = append(names[:maxNamed:maxNamed], fmt.Sprintf("and %d more", more))
	}
	return " " + lead + ": " + strings.Join(names, ", ") + "."
}
