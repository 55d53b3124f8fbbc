package daemon

import (
	"context"
	"net"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// reload applies the configuration file again, or keeps the configuration in force.
func (d *daemon) reload(ctx context.Context) {
	before := d.config.Load()
	cfg, err := config.Load(d.path)
	if table := d.proxy.Table(); err == nil && cfg.Consul != nil && table != nil {
		err = cfg.CheckMasterSecrets(table)
	}
	if err == nil {
		err = d.apply(ctx, cfg)
	}
	if err != nil {
		d.reloadFailed.Set(1)
		d.log.Error("keeping the old configuration", zap.Error(err))
		return
	}
	if cfg.Log.Format != before.Log.Format || cfg.PIDFile != before.PIDFile {
		d.log.Warn("log.format and pid_file change only at an upgrade or a restart")
	}
	d.reloadFailed.Set(0)
	d.log.Info("configuration reloaded")
}

// apply puts cfg in force. After an error nothing has changed.
func (d *daemon) apply(ctx context.Context, cfg *config.Config) error {
	pairs, err := loadKeyPairs(cfg.TLS.Certificates)
	if err != nil {
		return err
	}
	switchSource, err := d.source.prepare(ctx, cfg)
	if err != nil {
		return err
	}
	switchSockets, err := d.sockets.prepare(d.endpoints(cfg))
	if err != nil {
		return err
	}

	d.config.Store(cfg)
	d.log.setLevel(cfg.Log.Level)
	d.certificates.set(pairs)
	d.proxy.Reconfigure(d.proxyOptions(cfg))
	switchSource()
	switchSockets()
	return nil
}

func (d *daemon) proxyOptions(cfg *config.Config) proxy.Options {
	credentials := map[string]proxy.Credential{}
	for name, login := range cfg.Credentials {
		if login.Missing == nil {
			credentials[name] = proxy.Credential{User: login.User, Password: login.Password}
		}
	}
	return proxy.Options{
		Logger:      d.log.Logger,
		Metrics:     d.metrics,
		Limits:      cfg.Limits,
		Credentials: credentials,
		BaseDir:     cfg.Dir,
		Version:     d.version,
	}
}

func (d *daemon) endpoints(cfg *config.Config) []endpoint {
	var endpoints []endpoint
	for _, entry := range cfg.Listen {
		options := proxy.Listener{
			ImplicitTLS:    entry.TLS == routing.TLSImplicit,
			InsecureAuth:   entry.InsecureAuth,
			ProxyFrom:      entry.ProxyFrom,
			AllowFrom:      entry.AllowFrom,
			TrustedClients: entry.TrustedClients,
			Protocol:       entry.Protocol,
		}
		if entry.TLS != routing.TLSNone {
			options.TLS = d.certificates.config
		}
		endpoints = append(endpoints, endpoint{imapService, entry.Protocol, entry.Address, func(l net.Listener) error { return d.proxy.Serve(l, options) }})
	}
	if cfg.Admin.Address != "" {
		endpoints = append(endpoints, endpoint{adminService, "", cfg.Admin.Address, d.admin.Serve})
	}
	return endpoints
}
