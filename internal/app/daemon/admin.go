package daemon

import (
	"context"
	"time"
)

const (
	// maxAdminConnections keeps HTTP clients from using up the descriptors that sessions need.
	maxAdminConnections = 256
	// adminGrace is how long a request in progress may delay a stop.
	adminGrace = 2 * time.Second
)

// stopAdmin also closes idle connections, or Prometheus would go on scraping
// this process after an upgrade.
func (d *daemon) stopAdmin() {
	d.sockets.close(adminService)
	ctx, cancel := context.WithTimeout(context.Background(), adminGrace)
	defer cancel()
	if d.admin.Shutdown(ctx) != nil {
		_ = d.admin.Close()
	}
}
