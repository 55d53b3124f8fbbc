// Package consul keeps a routing table current from Consul's key-value store,
// and writes to it.
//
// A table is made from one read-only transaction, so what was written in one
// transaction is seen whole or not at all. Imported routes lie in buckets that
// never change once written; a manifest, which is part of that transaction,
// names the ones in force.
//
// No reader routes by what is left of damaged imported routes, and only an
// import that replaces them all may write over them. See [ErrDamaged].
//
// No proxy follows a table that is older than its own. See [ErrRolledBack].
//
// A live move holds a subtree. A proxy registers before it reads a table, and
// confirms a hold only once it has saved it and settled. Registrations do not
// expire, so a proxy that is cut off either blocks the move or still holds.
package consul

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// Options say where a cluster is kept. What they leave out comes from the
// usual CONSUL_* environment variables.
type Options struct {
	// Address is the agent's, as HOST:PORT or a URL.
	Address string `json:"address"`
	// Prefix is the folder of the cluster's keys. The default is "imapproxy".
	Prefix     string `json:"prefix"`
	Datacenter string `json:"datacenter"`
	// TokenFile names the file from which the configuration reads Token.
	TokenFile string `json:"token_file"`
	// Token is the ACL token.
	Token string `json:"-"`
	// TLS, if any of it is set, makes the connection HTTPS.
	TLS struct {
		CAFile     string `json:"ca_file"`
		Cert       string `json:"cert"`
		Key        string `json:"key"`
		ServerName string `json:"server_name"`
	} `json:"tls"`
	// ID names this proxy to live moves. It must differ between proxies and
	// stay the same across restarts. The default is the host's name.
	ID string `json:"id"`
}

// Check reports the first error. Its text starts with the key at fault.
func (o *Options) Check() error {
	if prefix := strings.Trim(o.Prefix, "/"); o.Prefix != "" {
		for segment := range strings.SplitSeq(prefix, "/") {
			if segment == "" || keypath.Escape(segment) != segment {
				return fmt.Errorf("prefix: %q must be levels of letters, digits and . _ - parted by /", o.Prefix)
			}
		}
	}
	scheme, _, isURL := strings.Cut(o.Address, "://")
	switch {
	case isURL && scheme != "http" && scheme != "https" && scheme != "unix", strings.ContainsAny(o.Address, " \t"):
		return fmt.Errorf("address: %q is not HOST:PORT, or an http, https or unix URL", o.Address)
	case scheme == "http" && o.secure():
		return errors.New("address: starts with http://, but tls is set")
	case (o.TLS.Cert == "") != (o.TLS.Key == ""):
		return errors.New("tls: cert and key must be given together")
	}
	return nil
}

func (o *Options) secure() bool { return o.TLS != Options{}.TLS }

// A Store is one cluster's keys in Consul. It is safe for concurrent use.
type Store struct {
	kv        *consulkv.Client
	transport *http.Transport
	id        string
	cache     *tableview.Cache
}

// Open prepares a store. It does not connect.
func Open(o Options) (*Store, error) {
	if err := o.Check(); err != nil {
		return nil, fmt.Errorf("consul: %w", err)
	}
	c := api.DefaultConfig()
	c.Address = cmp.Or(o.Address, c.Address)
	c.Datacenter = o.Datacenter
	if o.Token != "" {
		c.Token, c.TokenFile = o.Token, ""
	}
	if o.secure() {
		c.Scheme = "https"
		c.TLSConfig.CAFile = cmp.Or(o.TLS.CAFile, c.TLSConfig.CAFile)
		c.TLSConfig.CertFile = cmp.Or(o.TLS.Cert, c.TLSConfig.CertFile)
		c.TLSConfig.KeyFile = cmp.Or(o.TLS.Key, c.TLSConfig.KeyFile)
		c.TLSConfig.Address = cmp.Or(o.TLS.ServerName, c.TLSConfig.Address)
	}
	c.Transport.DisableCompression = true // It costs the agent a tenth of its CPU time, and packs are compressed already.
	c.Transport.MaxIdleConnsPerHost = tableview.Parallel
	client, err := api.NewClient(c)
	if err != nil {
		return nil, fmt.Errorf("consul: %w", err)
	}
	c.HttpClient.Transport = consulkv.BackoffTransport{Base: c.HttpClient.Transport}
	prefix := cmp.Or(strings.Trim(o.Prefix, "/"), "imapproxy") + "/"
	s := NewStore(consulkv.NewClient(consulkv.HTTPAgent{API: client}, c.Address, prefix), o.ID)
	s.transport = c.Transport
	return s, nil
}

// NewStore returns the store of a client's keys. id is as in [Options].
func NewStore(kv *consulkv.Client, id string) *Store {
	return &Store{kv: kv, id: id, cache: new(tableview.Cache)}
}

// Close drops the store's idle connections.
func (s *Store) Close() {
	if s.transport != nil {
		s.transport.CloseIdleConnections()
	}
}

// KV returns the store's keys, for the project's own commands.
func (s *Store) KV() *consulkv.Client { return s.kv }

// Revoke ends a hold or a reservation whose process is known to be dead,
// without waiting for it to lapse. One that is already over is no error.
func (s *Store) Revoke(ctx context.Context, id string) error { return s.kv.Revoke(ctx, id) }
