package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// Compare says what changes for a backend's clients when they come through the
// proxy. It fails if they would be offered more, or see other names.
func (c *Cluster) Compare(ctx context.Context, name, user string) error {
	table, err := c.LoadWholeTable(ctx)
	switch {
	case err != nil:
		return err
	case table.Backend(name) == nil:
		return fmt.Errorf("there is no backend %q", name)
	case user == "":
		return errors.New("--compare needs a --user who has mail there")
	}
	if user, err = namespace.NormalizeUser(user, table.Settings().Login.DefaultDomain); err != nil {
		return fmt.Errorf("--user: %w", err)
	}
	site := master.NewSite(c.Config, table.Settings(), table.Backend(name))
	defer site.Close()
	s, err := site.Open(ctx, user)
	if err != nil {
		return err
	}
	defer s.Close()
	var announced, spaces string
	keep := func(word string, text *string) backend.Claim {
		return backend.Claim{Word: word, Read: func(p *wire.Parser) error { *text = string(p.Rest()); return nil }}
	}
	if err := s.Within(ctx, func() error {
		_, err := s.DoAll([][]byte{[]byte("CAPABILITY"), []byte("NAMESPACE")}, keep("CAPABILITY", &announced), keep("NAMESPACE", &spaces))
		return err
	}); err != nil {
		return err
	}

	if strings.HasPrefix(strings.ToUpper(spaces), "NIL") { // Cyrus lets a master act for anybody.
		return fmt.Errorf("%s has no INBOX on %s; give a --user who has mail there", user, name)
	}
	theirs, ours := extension.List(announced), extension.AfterLogin(table, extension.OfferOf(s.Capabilities))
	added, dropped := onlyIn(ours, theirs), onlyIn(theirs, ours)
	renamed := spaces != "" && !sameSpaces(spaces, namespace.ClientView(table.Layout(user), namespace.Viewer{User: user}))
	if added != "" {
		c.Say("The proxy offers what %s does not: %s", name, added)
	}
	if dropped != "" {
		c.Say("The proxy does not offer: %s", dropped)
	}
	if renamed {
		c.Say("The proxy has other namespaces than %s, so its clients would see their folders renamed.", name)
	}
	hasOtherOwners, err := c.compareOwners(ctx, table, s)
	if err != nil {
		return err
	} else if hasOtherOwners && added == "" && !renamed {
		return fmt.Errorf("the clients of %s would notice the proxy", name)
	}
	if added == "" && !renamed {
		c.Say("The proxy has the namespaces of %s, and offers nothing more.", name)
		return nil
	}
	c.Say("To look like %s, put this under settings:\n  appear_as:\n    capabilities: %s", name, yamlText(announced))
	var advice routing.Settings
	advice.AppearAs.Namespace = spaces
	if err := advice.Check(); err != nil {
		c.Warn("%s", console.FormatError(err))
	} else {
		c.Say("    namespace: %s\nRemove any style, delimiter or prefix under namespaces. An entry under namespaces_for still comes first.", yamlText(spaces))
	}
	return fmt.Errorf("the clients of %s would notice the proxy", name)
}

// onlyIn returns the extensions of one list that another lacks.
func onlyIn(list, other extension.List) string {
	return strings.Join(slices.DeleteFunc(strings.Fields(string(list)), func(name string) bool {
		return other.HasLike(name) || extension.IsForLogin(strings.ToUpper(name))
	}), " ")
}

// sameSpaces reports whether a view has the namespaces in the data of a NAMESPACE response.
func sameSpaces(data string, view *namespace.View) bool {
	p := wire.NewParser([]byte(data))
	ours := slices.Concat(view.Announced(namespace.Personal), view.Announced(namespace.OtherUsers), view.Announced(namespace.SharedMail))
	return namespace.AreAnnounced(ours, namespace.ParseSpaces(&p))
}

func yamlText(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// compareOwners reports whether the proxy would write the owner of a share without the domain that s shows.
func (c *Cluster) compareOwners(ctx context.Context, table *routing.Table, s *master.Session) (differ bool, err error) {
	viewer := s.View.Viewer()
	// A listing shows how the server writes other users' names.
	if err := s.Within(ctx, func() error {
		_, err := s.List(s.View, []namespace.Scope{{}}, false, backend.MaxMailboxes)
		return err
	}); err != nil {
		return false, err
	}
	example := namespace.Inbox("name").InDomain(namespace.Inbox(viewer.User).Domain()).Child("Folder")
	theirs, isShown := s.View.Text(example)
	ours, _ := namespace.ClientView(table.Layout(viewer.User), viewer).Text(example)
	if !isShown || strings.Contains(theirs, "@") == strings.Contains(ours, "@") {
		return false, nil
	}
	c.Say("The share %s of %s would be %s through the proxy. To keep such names, put this under settings:\n  namespaces: {qualify_users: %t}", theirs, s.Name, ours, strings.Contains(theirs, "@"))
	return true, nil
}
