package lmtp

import (
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/routing"
)

// listAddresses returns the addresses under which r is offered to r.target, each after a 5xx for the one before, or else a refusal.
func (s *session) listAddresses(r *recipient) ([]string, reply) {
	if r.user == nil {
		return s.listSharedAddresses(r)
	}
	if refusal := s.checkDetail(r); refusal != "" {
		return nil, refusal
	}
	local, domain := namespace.SplitUser(r.path.Address())
	local = strings.TrimSuffix(local, r.to.Detail)
	loginLocal, loginDomain := namespace.SplitUser(r.user.Name())
	isSame := local == loginLocal && domain == loginDomain
	detail, err := s.getRoutes(r).TranslateDetail(s.Account.Env(), r.to)
	// Another local part is an alias that only a move's source knows.
	if err == nil && !isSame && strings.EqualFold(local, loginLocal) {
		isSame, err = s.acceptsAddressForm(addressForm{r.target.backend.Name, r.target.backend.Address, local != loginLocal, domain, loginDomain}, r.target.backend)
	}
	if err != nil {
		s.Log(zap.WarnLevel, "cannot determine a recipient's address on its backend", zap.String("user", r.user.Name()), zap.Error(err))
		return nil, replyUnavailable
	}
	addresses := []string{smtp.EncodeMailbox(local+detail, domain), smtp.EncodeMailbox(loginLocal+detail, loginDomain)}
	if !isSame {
		return addresses[1:], ""
	}
	return slices.Compact(addresses), ""
}

// An addressForm is a way in which addresses differ from the login names on one backend.
type addressForm struct {
	backend, backendAddress string
	hasUpperCase            bool
	domain, loginDomain     string
}

const (
	// addressFormTTL is how long the result of probeAddressForm is cached.
	addressFormTTL = time.Hour
	// maxAddressForms limits an addressFormCache, which is cleared when it is full.
	maxAddressForms = 10_000
)

// An addressFormCache has the results of probeAddressForm.
type addressFormCache struct {
	mu      sync.Mutex
	results map[addressForm]addressFormResult
}

type addressFormResult struct {
	isAccepted bool
	expires    time.Time
}

// acceptsAddressForm reports whether b either delivers such an address to the account of the login name, or refuses it.
func (s *session) acceptsAddressForm(key addressForm, b *routing.Backend) (bool, error) {
	cache := &s.service.addressForms
	cache.mu.Lock()
	result := cache.results[key]
	cache.mu.Unlock()
	if time.Now().Before(result.expires) {
		return result.isAccepted, nil
	}
	isAccepted, err := s.probeAddressForm(key, b)
	if err != nil {
		return false, err
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.results == nil || len(cache.results) >= maxAddressForms {
		cache.results = map[addressForm]addressFormResult{}
	}
	cache.results[key] = addressFormResult{isAccepted, time.Now().Add(addressFormTTL)}
	return isAccepted, nil
}

// probeAddressForm tests an address form on [backend.AbsentUser]. A backend that accepts every recipient makes
// an account for each name that it does not normalise, so only a master login can show that two names are one.
func (s *session) probeAddressForm(key addressForm, b *routing.Backend) (bool, error) {
	local := backend.AbsentUser
	if key.hasUpperCase {
		local = strings.ToUpper(local)
	}
	names := []string{smtp.EncodeMailbox(local, key.domain), smtp.EncodeMailbox(backend.AbsentUser, key.loginDomain)}
	replies, err := s.probeRecipients(b, names[0])
	if err != nil || replies[0][0] == '5' {
		return true, err
	}
	master, hasMaster := s.Account.Env().Config.Masters[b.Master]
	if !hasMaster {
		return false, nil
	}
	var ids []string
	for _, name := range names {
		id, err := s.readInboxID(b, backend.Login{User: name, Actor: master.User, Secret: master.Password})
		if cluster.IsUnavailable(err) {
			return false, err
		}
		ids = append(ids, id)
	}
	return ids[0] != "" && ids[0] == ids[1], nil
}

// readInboxID returns the GUID of an account's INBOX, or "" if the server has no such STATUS item.
func (s *session) readInboxID(b *routing.Backend, login backend.Login) (id string, err error) {
	env := s.Account.Env()
	c, err := s.Cluster().Registry().Dial(env.Context, b, &env.Config.Backend, backend.Origin{})
	if err != nil {
		return "", err
	}
	defer c.Close()
	err = c.Within(env.Context, func() error {
		if _, err := c.Login(login); err != nil || c.Product() != product.Dovecot {
			return err
		}
		return c.Must([]byte("STATUS INBOX (X-GUID)"), backend.Claim{Word: "STATUS", Read: func(p *wire.Parser) error {
			id = string(p.Rest())
			return nil
		}})
	})
	return id, err
}

// probeRecipients returns b's reply to a RCPT for each address, on a connection of its own.
func (s *session) probeRecipients(b *routing.Backend, addresses ...string) (replies []reply, err error) {
	stream, err := s.Dial(b)
	if err != nil {
		return nil, err
	}
	defer s.Close(stream)
	t := &target{backend: b, stream: stream}
	for _, address := range addresses {
		answer, err := t.sendRecipient("MAIL FROM:<>", "RCPT TO:<"+address+">")
		if err != nil {
			return nil, err
		}
		replies = append(replies, answer)
	}
	return replies, nil
}
