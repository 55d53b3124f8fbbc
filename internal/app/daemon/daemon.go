// Package daemon runs a proxy as a service: it turns a configuration file into
// listeners, a source of tables and an HTTP server, and obeys signals.
//
// One goroutine, the caller of [Run], owns the configuration and the sockets.
// A configuration applies whole or not at all: everything that can fail is done
// before anything is changed.
package daemon

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cloudflare/tableflip"
	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/app/admin"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
)

type daemon struct {
	path, version string
	config        atomic.Pointer[config.Config]

	log          *logger
	metrics      *metrics.Set
	ownMetrics   prometheus.Gatherer // without those of predecessors
	predecessors *predecessors
	reloadFailed prometheus.Gauge

	proxy        *proxy.Server
	admin        *http.Server
	stopPeers    func()
	certificates *certificates
	source       *source
	upgrader     *tableflip.Upgrader
	sockets      *sockets
	// main is true from when this process is ready until another takes over.
	main bool
}

// Run serves as the file at path says, and logs to w. It returns once ctx has
// ended, or a new process has taken over, and every session is gone. A process
// may call it once.
func Run(ctx context.Context, path, version string, w io.Writer) error {
	// Caught before anything slow, since either would otherwise end the process.
	reloads, upgrades := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	signal.Notify(upgrades, syscall.SIGUSR2)
	// A log reader that goes away must not take the sessions with it.
	signal.Ignore(syscall.SIGPIPE)

	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	d, err := newDaemon(ctx, cfg, path, version, w)
	if err != nil {
		return err
	}
	defer d.stop()
	d.log.Info("starting", zap.String("version", version), zap.String("config", path))
	if err := d.apply(ctx, cfg); err != nil {
		return err
	}

	var background sync.WaitGroup
	defer background.Wait()
	following, stopFollowing := context.WithCancel(ctx)
	defer stopFollowing()
	defer d.predecessors.stopListening()
	background.Go(d.predecessors.listen)
	background.Go(func() { d.certificates.follow(following, d.log.Logger) })

	return d.obey(ctx, reloads, upgrades)
}

func newDaemon(ctx context.Context, cfg *config.Config, path, version string, w io.Writer) (*daemon, error) {
	upgrader, err := tableflip.New(tableflip.Options{PIDFile: cfg.PIDFile, UpgradeTimeout: successorTimeout})
	if err != nil {
		return nil, err
	}
	d := &daemon{path: path, version: version, log: newLogger(w, cfg.Log), certificates: newCertificates(), upgrader: upgrader}
	if d.predecessors, err = openPredecessors(upgrader.Fds); err != nil {
		upgrader.Stop()
		return nil, err
	}
	d.config.Store(cfg)
	gatherer := d.newMetrics()
	d.proxy = proxy.New(d.proxyOptions(cfg))
	d.source = newSource(d.proxy, d.metrics, d.log.Logger)
	d.sockets = newSockets(upgrader, d.log.Logger)
	d.source.getAdminAddress = func() string { return d.config.Load().Admin.Address }
	options := admin.Options{
		Proxy:    d.proxy,
		Gatherer: gatherer,
		Token:    func() string { return d.config.Load().Admin.Token },
		Consul:   d.source.store.Load,
		Stopping: ctx.Done(),
		Version:  version,
		Logger:   d.log.Logger,

		ListPredecessors: d.predecessors.listPIDs,
	}
	d.admin = admin.New(options)
	if d.stopPeers, err = admin.ServePeers(options); err != nil {
		d.stopPeers = func() {}
		d.log.Error("only --admin can reach this process's sessions", zap.Error(err))
	}
	return d, nil
}

// obey acts on signals until it is time to stop.
func (d *daemon) obey(ctx context.Context, reloads, upgrades <-chan os.Signal) error {
	// A first process answers at once, if only to say that it is not ready.
	// A successor leaves the clients to its predecessor until it can route them.
	// Nor may it reload until then, which could close a socket under its predecessor.
	var reloading <-chan os.Signal
	if !d.upgrader.HasParent() {
		d.sockets.start()
		reloading = reloads
	}
	firstTable := d.source.loaded
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-firstTable:
			firstTable, reloading = nil, reloads
			// Only now is it known which secrets a cluster in Consul needs.
			if err := d.config.Load().CheckMasterSecrets(d.proxy.Table()); err != nil {
				return err
			}
			if err := d.becomeReady(); err != nil {
				return err
			}
		case <-reloading:
			d.reload(ctx)
		case <-upgrades:
			if d.upgrade(ctx) {
				d.drain(ctx)
				return nil
			}
		}
	}
}

// stop ends every session and releases everything. The source of tables goes
// last, since a session must follow the routes for as long as it can write.
func (d *daemon) stop() {
	d.log.Info("stopping")
	if d.main {
		d.notify(systemd.SdNotifyStopping)
	}
	d.upgrader.Stop()
	d.sockets.close(imapService)

	ctx, cancel := context.WithTimeout(context.Background(), d.config.Load().ShutdownTimeout)
	defer cancel()
	if err := d.proxy.Shutdown(ctx); err != nil {
		d.log.Warn("cut off commands that outlasted shutdown_timeout", zap.Error(err))
	}
	d.source.stop()
	d.stopPeers()
	d.stopAdmin()
	d.log.Info("stopped")
}
