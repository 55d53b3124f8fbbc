package across

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A modelProduct is one server program, and what it can be asked.
type modelProduct struct {
	name string
	// start starts a server, with the product's other way of naming mailboxes if classic is set.
	start func(t *testing.T, classic bool) *lab.Server
}

func (p modelProduct) is(family string) bool { return strings.HasPrefix(p.name, family) }

func modelDovecot(debian lab.Debian) func(*testing.T, bool) *lab.Server {
	return func(t *testing.T, classic bool) *lab.Server {
		// With its index, Dovecot goes on listing a deleted parent as selectable.
		options := lab.DovecotOptions{Extra: "mailbox_list_index = no", Debian: debian}
		if classic {
			options.Delimiter, options.Prefix = ".", "INBOX."
		}
		return lab.StartDovecot(t, options)
	}
}

func modelCyrus(debian lab.Debian) func(*testing.T, bool) *lab.Server {
	return func(t *testing.T, classic bool) *lab.Server {
		return lab.StartCyrus(t, lab.CyrusOptions{Classic: classic, Debian: debian})
	}
}

var modelProducts = []modelProduct{
	// Courier is first because it sleeps for most of its time, which then overlaps the work of the others.
	{"Courier", func(t *testing.T, _ bool) *lab.Server { return lab.StartCourier(t, lab.CourierOptions{}) }},
	{"Dovecot 2.3", modelDovecot(lab.Debian12)},
	{"Dovecot 2.4", modelDovecot(lab.Debian13)},
	{"Cyrus 3.6", modelCyrus(lab.Debian12)},
	{"Cyrus 3.10", modelCyrus(lab.Debian13)},
}

var (
	modelSeeds    = flag.Uint64("model.seeds", 1, "number of seeds for each product in the model test")
	modelCommands = flag.Int("model.commands", 300, "number of commands for each seed in the model test")
)

func TestTheClusterAnswersAsOneServerDoes(t *testing.T) {
	t.Parallel()
	for _, product := range modelProducts {
		t.Run(product.name, func(t *testing.T) {
			t.Parallel()
			plain, backends := product.start(t, false), map[string]string{}
			for i := range 3 {
				backends[fmt.Sprint("mail", i)] = product.start(t, i == 2).Entry()
			}
			var runs errgroup.Group
			if runs.SetLimit(2); product.is("Courier") { // It mostly waits.
				runs.SetLimit(25)
			}
			for seed := range *modelSeeds {
				runs.Go(func() error {
					t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
						m := &model{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, product: product, server: plain}
						m.run(backends, *modelCommands)
					})
					return nil
				})
			}
			_ = runs.Wait()
		})
	}
}
