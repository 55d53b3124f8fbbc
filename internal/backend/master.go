package backend

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// ErrMasterIgnored is the failure of a server that accepts a master's password,
// but ignores whom the master acts for. Every user would get the master's own mail.
var ErrMasterIgnored = errors.New("it ignores whom a master login is for, so the session would be the master's own")

const (
	// proofTimeout bounds the extra logins that prove a server.
	proofTimeout = 30 * time.Second
	// provenTTL is how long a server that has passed is trusted, and disprovenTTL
	// how long one that has not is refused without another try.
	provenTTL, disprovenTTL = time.Hour, 10 * time.Second
	// AbsentUser is a name that no server is expected to know.
	AbsentUser = "imapproxy-no-such-user"
)

// A masterProof records whether a server of no known product acts for the user
// whom a master names. One session finds that out, and the others wait for it.
type masterProof struct {
	mu      sync.Mutex
	expires time.Time
	verdict error
	// rights and domains are the results of [Conn.CheckIdentity] that hold for every user.
	rights, domains cachedPass
}

// checkMaster fails unless a session that a master has just opened is the user's.
func (c *Conn) checkMaster(l Login) error {
	switch c.product.MasterLogin() {
	case product.MasterActsForUser:
		return nil
	case product.MasterActsForItself:
		return c.Fail(ErrMasterIgnored)
	}
	proof := c.proof()
	proof.mu.Lock()
	defer proof.mu.Unlock()
	if time.Now().After(proof.expires) {
		verdict := c.ProveMaster(context.Background(), l)
		if c.failure != nil {
			return c.failure // This says nothing of the next session.
		}
		if proof.verdict, proof.expires = verdict, time.Now().Add(provenTTL); verdict != nil {
			proof.expires = time.Now().Add(disprovenTTL)
		}
	}
	if proof.verdict != nil {
		return c.Fail(proof.verdict)
	}
	return nil
}

// proof returns where the verdict on this connection's server is kept.
func (c *Conn) proof() *masterProof {
	if c.member != nil {
		return &c.member.proof
	}
	return &c.options.servers.get(c.Address).proof
}

// ProveMaster returns ErrMasterIgnored unless the server tells l, the master
// login of this session, from the master's own. IMAP has no command that says
// whose a session is. But a server that ignores the user's name treats every name
// alike, so any difference is proof. It costs at most two logins, of which one may fail.
func (c *Conn) ProveMaster(ctx context.Context, l Login) error {
	ctx, cancel := context.WithTimeout(ctx, proofTimeout)
	defer cancel()
	for _, other := range []Login{{User: l.Actor, Secret: l.Secret}, {User: AbsentUser, Actor: l.Actor, Secret: l.Secret}} {
		differs, err := c.differsFrom(ctx, other)
		if err != nil {
			// The cause is only quoted: a limit that the extra login met is not the user's.
			return fmt.Errorf("cannot tell whom its master login acts for: %s", err.Error())
		} else if differs {
			return nil
		}
	}
	return ErrMasterIgnored
}

// differsFrom reports whether another login is refused, or shows other mail than this session.
func (c *Conn) differsFrom(ctx context.Context, l Login) (bool, error) {
	other, err := Dial(ctx, c.backend, c.options)
	if err != nil {
		return false, err
	}
	defer other.Close()
	err = other.Within(ctx, func() error {
		_, err := other.logIn(l)
		return err
	})
	if _, refused := errors.AsType[*Refusal](err); refused {
		return true, nil
	} else if err != nil {
		return false, err
	}
	// This session is asked twice, so that a delivery between two looks at one
	// account cannot pass for a difference between two accounts.
	var digests [3][sha256.Size]byte
	for i, conn := range []*Conn{c, other, c} {
		if err := conn.Within(ctx, func() error { return conn.digestAccount(&digests[i]) }); err != nil {
			return false, err
		}
	}
	return digests[0] == digests[2] && digests[0] != digests[1], nil
}

// digestAccount sums up the state of INBOX and the top-level names, in any order.
func (c *Conn) digestAccount(digest *[sha256.Size]byte) error {
	add := func(p *wire.Parser) error {
		for i, b := range sha256.Sum256(p.Rest()) {
			digest[i] += b
		}
		return nil
	}
	addName := func(p *wire.Parser) error {
		p.Value() // The attributes, such as \Marked, may differ between two sessions of one account.
		return add(p)
	}
	// Two INBOXes that were created in the same second have the same UIDVALIDITY.
	items := strings.TrimSpace("UIDVALIDITY UIDNEXT MESSAGES " + c.product.Quirks().IdentityItem)
	_, err := c.DoAll([][]byte{[]byte("STATUS INBOX (" + items + ")"), []byte(`LIST "" %`)}, Claim{"STATUS", add}, Claim{"LIST", addName})
	return err
}
