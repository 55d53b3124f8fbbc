package lab

import (
	"slices"
	"sync"
	"testing"
)

// A Kind names one of the shared servers.
type Kind string

// The shared servers.
const (
	Dovecot1     Kind = "dovecot1"      // "", "user/", "shared/"
	Dovecot2     Kind = "dovecot2"      // likewise, with storage of its own
	Dovecot3     Kind = "dovecot3"      // likewise
	DovecotInbox Kind = "dovecot-inbox" // "INBOX.", "user.", "shared."
	CyrusAlt     Kind = "cyrus-alt"     // "", "Other Users/", "Shared Folders/"
	CyrusClassic Kind = "cyrus-classic" // "INBOX.", "user.", ""

	DovecotEndpoints1 Kind = "dovecot-endpoints1" // as Dovecot1, with LMTP, POP3 and ManageSieve
	DovecotEndpoints2 Kind = "dovecot-endpoints2" // likewise
	CyrusEndpoints    Kind = "cyrus-endpoints"    // as CyrusAlt, with LMTP, POP3 and ManageSieve

	// These have their versions whatever [DefaultDebian] is, and [Server.Control] works for them.
	Dovecot23  Kind = "dovecot-2.3"
	Dovecot23b Kind = "dovecot-2.3b"
	Dovecot24  Kind = "dovecot-2.4"
	Dovecot24b Kind = "dovecot-2.4b"
	Cyrus36    Kind = "cyrus-3.6"
	Cyrus36b   Kind = "cyrus-3.6b"
	Cyrus310   Kind = "cyrus-3.10"
	Cyrus310b  Kind = "cyrus-3.10b"
	Courier    Kind = "courier" // "INBOX.", "#shared.", "shared."
)

// Flavors returns one Kind for each way of naming mailboxes.
func Flavors() []Kind { return []Kind{Dovecot1, DovecotInbox, CyrusAlt, CyrusClassic} }

// Products returns one Kind for each version of Dovecot and Cyrus in [Debians].
func Products() (kinds []Kind) {
	for _, debian := range Debians() {
		kinds = append(kinds, debian.Dovecot(), debian.Cyrus())
	}
	return kinds
}

// Dovecot returns the release's Dovecot among the [Products].
func (d Debian) Dovecot() Kind { return map[Debian]Kind{Debian12: Dovecot23, Debian13: Dovecot24}[d] }

// Cyrus returns the release's Cyrus among the [Products].
func (d Debian) Cyrus() Kind { return map[Debian]Kind{Debian12: Cyrus36, Debian13: Cyrus310}[d] }

// Second returns a second server like one of the [Products].
func (k Kind) Second() Kind { return k + "b" }

// A sharedServer is a Courier if it has neither kind of options.
type sharedServer struct {
	dovecot *DovecotOptions
	cyrus   *CyrusOptions

	once   sync.Once
	server *Server
	err    error
}

var sharedServers = func() map[Kind]*sharedServer {
	servers := map[Kind]*sharedServer{Courier: {}}
	dovecots := func(options DovecotOptions, kinds ...Kind) {
		options.Production = IsProductionRun()
		for _, kind := range kinds {
			servers[kind] = &sharedServer{dovecot: &options}
		}
	}
	cyruses := func(options CyrusOptions, kinds ...Kind) {
		options.Production = IsProductionRun()
		for _, kind := range kinds {
			servers[kind] = &sharedServer{cyrus: &options}
		}
	}
	dovecots(DovecotOptions{}, Dovecot1, Dovecot2, Dovecot3)
	dovecots(DovecotOptions{Delimiter: ".", Prefix: "INBOX."}, DovecotInbox)
	dovecots(DovecotOptions{Endpoints: true}, DovecotEndpoints1, DovecotEndpoints2)
	dovecots(DovecotOptions{Debian: Debian12, Control: true}, Dovecot23, Dovecot23b)
	dovecots(DovecotOptions{Debian: Debian13, Control: true}, Dovecot24, Dovecot24b)
	cyruses(CyrusOptions{}, CyrusAlt)
	cyruses(CyrusOptions{Classic: true}, CyrusClassic)
	cyruses(CyrusOptions{Endpoints: true}, CyrusEndpoints)
	cyruses(CyrusOptions{Debian: Debian12}, Cyrus36, Cyrus36b)
	cyruses(CyrusOptions{Debian: Debian13}, Cyrus310, Cyrus310b)
	return servers
}()

// Shared returns a server that all the tests of this binary use, and starts it
// if this is the first. Tests stay apart by using only users from [NewUser], and
// shared mailboxes named after those. None may stop the server.
func Shared(t testing.TB, kind Kind) *Server {
	t.Helper()
	shared := sharedServers[kind]
	if shared == nil {
		t.Fatalf("no shared server is called %q", kind)
	}
	switch {
	case shared.cyrus != nil:
		dir := requireCyrus(t, shared.cyrus.Debian)
		shared.once.Do(func() { shared.server, shared.err = startCyrus(dir, *shared.cyrus) })
	case shared.dovecot != nil:
		requireDovecot(t, *shared.dovecot)
		shared.once.Do(func() { shared.server, shared.err = startDovecot(*shared.dovecot) })
	default:
		requireCourier(t)
		shared.once.Do(func() { shared.server, shared.err = startCourier(CourierOptions{}) })
	}
	must(t, shared.err)
	return shared.server
}

var sharedConsul struct {
	once     sync.Once
	agent    *Consul
	cleanups []func()
}

// A sharedConsulOwner postpones a test's cleanups until the test binary ends.
type sharedConsulOwner struct{ testing.TB }

func (sharedConsulOwner) Failed() bool { return false } // A test that has ended cannot log.

func (sharedConsulOwner) Cleanup(cleanup func()) {
	sharedConsul.cleanups = append(sharedConsul.cleanups, cleanup)
}

// SharedConsul returns an agent that all the tests of this binary use, and starts
// it if this is the first. Each test uses a key prefix of its own, as
// rig.NewLiveCluster does. None may stop the agent.
func SharedConsul(t testing.TB) *Consul {
	t.Helper()
	ConsulBinary(t)
	sharedConsul.once.Do(func() { sharedConsul.agent = StartConsul(sharedConsulOwner{t}, ConsulOptions{}) })
	if sharedConsul.agent == nil {
		t.Fatal("the shared Consul agent failed to start in another test")
	}
	return sharedConsul.agent
}

func stopShared() {
	for _, cleanup := range slices.Backward(sharedConsul.cleanups) {
		cleanup()
	}
	for _, shared := range sharedServers {
		if shared.server != nil {
			shared.server.close()
		}
	}
}
