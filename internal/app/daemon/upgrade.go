package daemon

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"
)

// successorTimeout is how long a new process has to get its first table.
const successorTimeout = time.Minute

// becomeReady takes clients, and says so to systemd and to any predecessor.
func (d *daemon) becomeReady() error {
	// This comes first: a predecessor may exit as soon as it is told, and
	// systemd stops a service whose main process has exited.
	d.notifyMainPID(os.Getpid())
	if err := d.upgrader.Ready(); err != nil {
		if d.upgrader.HasParent() {
			d.notifyMainPID(os.Getppid()) // Before this process exits, for the same reason.
		}
		return err
	}
	d.sockets.start()
	d.main = true
	d.notify(systemd.SdNotifyReady)
	d.log.Info("ready", zap.Int("routes", d.proxy.Table().Len()))
	return nil
}

func (d *daemon) notifyMainPID(pid int) { d.notify(fmt.Sprintf("MAINPID=%d", pid)) }

func (d *daemon) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.Warn("cannot notify systemd", zap.Error(err))
	}
}

// upgrade starts the program anew, from the path that started this process, and
// reports whether the new process has taken over the sockets.
func (d *daemon) upgrade(ctx context.Context) bool {
	if os.Getpid() == 1 {
		d.log.Error("not upgrading, since a container ends with its first process: replace the container")
		return false
	}
	d.log.Info("upgrading")
	defer context.AfterFunc(ctx, d.upgrader.Stop)()
	if err := d.upgrader.Upgrade(); err != nil {
		d.notifyMainPID(os.Getpid()) // The successor may have been killed after it announced itself.
		d.log.Error("the upgrade failed, so this process goes on", zap.Error(err))
		return false
	}
	d.main = false
	return true
}

// drain waits for this process's sessions to end by themselves. They go on
// following the table meanwhile, and live moves still wait for this process.
func (d *daemon) drain(ctx context.Context) {
	families, _ := d.ownMetrics.Gather()
	reported := collectSeries(families)
	d.sockets.close(imapService)
	d.stopAdmin()
	timeout := d.config.Load().UpgradeTimeout
	d.log.Info("draining", zap.Int("sessions", len(d.proxy.Sessions())), zap.Duration("timeout", timeout))
	ctx, cancel := context.WithTimeout(ctx, timeout)
	var reporting sync.WaitGroup
	defer reporting.Wait()
	defer cancel()
	d.predecessors.stopListening()
	reporting.Go(func() { d.predecessors.report(ctx, d.ownMetrics, reported) })
	_ = d.proxy.Drain(ctx) // Whatever is left, stop ends.
}
