package routing

import (
	"cmp"
	"fmt"
	"time"
)

// StandbySettings apply to every pair. Their durations are as [ParseDuration] reads them.
type StandbySettings struct {
	SyncTimeout       string `json:"sync_timeout,omitempty"`
	AutoFailoverDelay string `json:"auto_failover_delay,omitempty"`
	// SharedUser is the user for whom shared mailboxes are read and written on Dovecot.
	SharedUser string `json:"shared_user,omitempty"`
	// AcceptLoss lists the kinds of data, as for --accept-loss, that a standby may lack.
	AcceptLoss []string `json:"accept_loss,omitempty"`
}

// DefaultSyncTimeout is the default of sync_timeout.
const DefaultSyncTimeout = 5 * time.Second

// GetSyncTimeout returns how long an acknowledgement waits for the standby. Zero makes replication asynchronous.
func (s *StandbySettings) GetSyncTimeout() time.Duration {
	if s.SyncTimeout == "" {
		return DefaultSyncTimeout
	}
	timeout, _ := ParseDuration(s.SyncTimeout) // Check has vouched for it.
	return timeout
}

// GetAutoFailoverDelay returns for how long a primary must be down, or zero for never.
func (s *StandbySettings) GetAutoFailoverDelay() time.Duration {
	delay, _ := ParseDuration(s.AutoFailoverDelay) // It is zero if unset.
	return delay
}

func (s *StandbySettings) check() error {
	if _, err := ParseDuration(cmp.Or(s.SyncTimeout, "0s")); err != nil {
		return fmt.Errorf("sync_timeout: %w", err)
	}
	if s.AutoFailoverDelay != "" && s.GetAutoFailoverDelay() == 0 {
		return fmt.Errorf("auto_failover_delay: %q is not a duration above zero, such as 30s; leave it out for never", s.AutoFailoverDelay)
	}
	return nil
}
