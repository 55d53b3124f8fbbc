package notify

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

func TestAMailboxHasTheEventsOfEveryFilterThatPicksIt(t *testing.T) {
	view := namespace.ClientView(&namespace.Layout{}, namespace.Viewer{User: "alice"})
	p := wire.NewParser([]byte(" STATUS (selected-delayed (MessageNew (UID) MessageExpunge)) (mailboxes Spam NONE) (subtree-one Lists (MailboxName))" +
		" (personal (MessageNew MessageExpunge)) (subscribed (SubscriptionChange))"))
	r, err := ParseRequest(&p, view, 4096)
	if err != nil || !r.Status || !r.Delayed || r.Selected != Messages || string(r.Fetch) != "(UID)" {
		t.Fatalf("got %+v, %v", r, err)
	}
	for text, expected := range map[string]Events{"Spam": Messages, "Lists/Go": Messages | Names, "Lists/Go/Old": Messages, "inbox": Messages, "Shared Folders/News": Subscriptions} {
		name, err := view.Parse(text)
		if got := r.eventsOf(Mailbox{Name: name, Subscribed: expected == Subscriptions}); got != expected || err != nil {
			t.Errorf("%s has the events %q (%v), expected %q", text, got, err, expected)
		}
	}
}
