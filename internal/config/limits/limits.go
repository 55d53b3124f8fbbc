// Package limits names every bound on a client's session, and counts how often
// each is reached.
//
// A [Limits] value is never changed once it is in use. A reload makes a new one.
package limits

import (
	"errors"
	"fmt"
	"reflect"
	"time"
)

// Limits bounds every buffer, queue and wait of a session. Each field's JSON
// name is its key in the configuration file, and its label in the metric
// imapproxy_limit_hits_total. Start from [Default].
type Limits struct {
	// Line bounds the text of one command, and LoginLine does before login.
	Line      int `json:"line"`
	LoginLine int `json:"login_line"`
	// HeldLiterals bounds the literals of one command, messages aside, which
	// stream. LoginLiterals does before login.
	HeldLiterals  int `json:"held_literals"`
	LoginLiterals int `json:"login_literals"`
	// Nesting bounds the depth of parentheses in a command.
	Nesting int `json:"nesting"`
	// MailboxName bounds a name or pattern, in bytes.
	MailboxName int `json:"mailbox_name"`
	// Wildcards bounds the wildcards in the patterns of one LIST.
	Wildcards int `json:"wildcards"`
	// ListRows bounds the rows that one backend may give to one LIST.
	ListRows int `json:"list_rows"`
	// ListCache bounds, in bytes, the rows cached for backends that go down.
	ListCache int `json:"list_cache"`
	// Pipeline bounds the commands that await a backend. Later ones stay unread.
	Pipeline int `json:"pipeline"`
	// Inflation bounds the ratio of a client's input to its compressed size.
	Inflation int `json:"inflation"`
	// HeldResponse bounds a response that is parsed, and ResponseLine a line
	// of one that streams.
	HeldResponse int `json:"held_response"`
	ResponseLine int `json:"response_line"`
	// BadCommands bounds malformed commands in a row.
	BadCommands int `json:"bad_commands"`
	// RenameBytes and RenameMessages bound a RENAME across backends.
	RenameBytes    int64 `json:"rename_bytes"`
	RenameMessages int   `json:"rename_messages"`

	// Connections bounds client connections in all.
	Connections int `json:"connections"`
	// ConnectionsPerAddress bounds those from one IPv4 address, or one IPv6
	// network of IPv6Prefix bits.
	ConnectionsPerAddress int `json:"connections_per_address"`
	IPv6Prefix            int `json:"ipv6_prefix"`
	// ConnectionsPerUser bounds one user's sessions.
	ConnectionsPerUser int `json:"connections_per_user"`
	// BackendsPerSession bounds the connections that one session keeps.
	BackendsPerSession int `json:"backends_per_session"`
	// FailedLogins bounds wrong passwords on one connection, and
	// FailedLoginsPerAddress those from one address in FailedLoginWindow.
	FailedLogins           int           `json:"failed_logins"`
	FailedLoginsPerAddress int           `json:"failed_logins_per_address"`
	FailedLoginWindow      time.Duration `json:"failed_login_window"`
	// FailedLoginsPerAccount bounds those from one address for one account.
	FailedLoginsPerAccount int `json:"failed_logins_per_account"`
	// FailedLoginDelay is the least time that a refused login takes, so that
	// its speed does not tell who refused it. It may be zero.
	FailedLoginDelay time.Duration `json:"failed_login_delay"`

	// HandshakeTimeout bounds a client's PROXY header and TLS handshake.
	HandshakeTimeout time.Duration `json:"handshake_timeout"`
	// LoginTimeout bounds the time from connecting to logging in.
	LoginTimeout time.Duration `json:"login_timeout"`
	// StallTimeout bounds a write, or the read of a command, that makes no progress.
	StallTimeout time.Duration `json:"stall_timeout"`
	// Autologout bounds a client's silence between commands.
	Autologout time.Duration `json:"autologout"`
	// ConnectTimeout bounds reaching a backend, up to its greeting and TLS.
	ConnectTimeout time.Duration `json:"connect_timeout"`
	// BackendTimeout bounds a backend's silence while it owes a reply, and
	// SlowCommandTimeout does for a command that may work through a whole mailbox.
	BackendTimeout     time.Duration `json:"backend_timeout"`
	SlowCommandTimeout time.Duration `json:"slow_command_timeout"`
	// SideIdleTimeout is how long an unused connection to a side backend is kept.
	SideIdleTimeout time.Duration `json:"side_idle_timeout"`
	// HoldTimeout bounds a command's wait for a mailbox that is being moved.
	HoldTimeout time.Duration `json:"hold_timeout"`
	// ProgressInterval is the time between signs of life during a copy across backends.
	ProgressInterval time.Duration `json:"progress_interval"`
	// ShareWait bounds a LIST's wait for a backend that has never shown the user anything.
	ShareWait time.Duration `json:"share_wait"`
	// ShareRecheck is how long such a backend is left alone.
	ShareRecheck time.Duration `json:"share_recheck"`
	// NotifyInterval is the time between two looks for NOTIFY at a backend that lacks it.
	NotifyInterval time.Duration `json:"notify_interval"`
	// NotifyMailboxes bounds the mailboxes that one session has looked at in that way.
	NotifyMailboxes int `json:"notify_mailboxes"`
	// HealthInterval is the time between health checks of each backend.
	HealthInterval time.Duration `json:"health_interval"`
}

// Default returns limits above what real users bring.
func Default() Limits {
	return Limits{
		Line: 2 << 20, LoginLine: 32 << 10, HeldLiterals: 2 << 20, LoginLiterals: 16 << 10,
		Nesting: 100, MailboxName: 4096, Wildcards: 256, ListRows: 500_000, ListCache: 64 << 20,
		Pipeline: 128, Inflation: 500, HeldResponse: 8 << 20, ResponseLine: 256 << 20, BadCommands: 100,
		RenameBytes: 2 << 30, RenameMessages: 100_000,

		Connections: 100_000, ConnectionsPerAddress: 10_000, IPv6Prefix: 64, ConnectionsPerUser: 1000, BackendsPerSession: 16,
		FailedLogins: 10, FailedLoginsPerAccount: 20, FailedLoginsPerAddress: 200, FailedLoginWindow: 10 * time.Minute, FailedLoginDelay: time.Second,

		HandshakeTimeout: 30 * time.Second, LoginTimeout: 3 * time.Minute, StallTimeout: 5 * time.Minute,
		Autologout: 35 * time.Minute, ConnectTimeout: 5 * time.Second, BackendTimeout: time.Minute,
		SlowCommandTimeout: 30 * time.Minute, SideIdleTimeout: 5 * time.Minute, HoldTimeout: 2 * time.Minute,
		ProgressInterval: 15 * time.Second, HealthInterval: 10 * time.Second,
		ShareWait: 900 * time.Millisecond, ShareRecheck: time.Hour, NotifyInterval: 30 * time.Second, NotifyMailboxes: 1000,
	}
}

// Check reports the first limit that is out of range. Its text starts with the key.
func (l *Limits) Check() error {
	for field, value := range reflect.ValueOf(*l).Fields() {
		if n := value.Int(); n < 0 || n == 0 && field.Name != "FailedLoginDelay" {
			return fmt.Errorf("%s: must be greater than zero", field.Tag.Get("json"))
		}
	}
	switch {
	case l.Autologout < 30*time.Minute:
		return errors.New("autologout: must be at least 30m (RFC 3501 section 5.4)")
	case l.IPv6Prefix > 128:
		return errors.New("ipv6_prefix: must be from 1 to 128")
	}
	return nil
}
