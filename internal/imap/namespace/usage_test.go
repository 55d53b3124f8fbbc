package namespace

import "testing"

func TestWhatOneDomainIsShownChangesNoOthersNames(t *testing.T) {
	usage := new(Usage)
	view := func(user string) *View {
		layout := &Layout{QualifyUsers: true, Spaces: []Space{{Class: Personal, Delimiter: "/"}, {Class: OtherUsers, Prefix: "user/", Delimiter: "/"}}}
		return BackendView(layout, Viewer{User: user}, false).WithUsage(usage)
	}
	a, b := view("ann@a.example"), view("ben@b.example")
	a.RecordUsage("user/Bob", true)
	a.RecordUsage("user/eve@c.example", true)
	for _, c := range []struct {
		view            *View
		owner, expected string
	}{{a, "bob@a.example", "user/Bob"}, {a, "eve@c.example", "user/eve@c.example"}, {b, "cat@b.example", "user/cat@b.example"}} {
		if got, _ := c.view.Text(Inbox(c.owner)); got != c.expected {
			t.Errorf("%s is encoded %q, expected %q", c.owner, got, c.expected)
		}
	}
}
