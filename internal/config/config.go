// Package config loads and checks the configuration file.
//
// A loaded Config is complete: defaults are filled in, and relative paths are
// resolved against the file's directory. An error gives the file, the line,
// the key and what is allowed, and never a secret.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
)

const (
	defaultShutdownTimeout = 20 * time.Second
	defaultUpgradeTimeout  = time.Hour
)

// A Config is the content of the file.
type Config struct {
	Listen []Listener `json:"listen"`
	TLS    struct {
		// Certificates are chosen by SNI.
		Certificates []Certificate `json:"certificates"`
	} `json:"tls"`
	Admin       Admin                 `json:"admin"`
	Replicator  Replicator            `json:"replicator"`
	Credentials map[string]Credential `json:"credentials"`
	Log         Log                   `json:"log"`
	Limits      limits.Limits         `json:"limits"`
	// StateDir is where the last table from Consul is kept.
	StateDir string `json:"state_dir"`
	PIDFile  string `json:"pid_file"`
	// ShutdownTimeout is how long running commands have to finish after SIGTERM.
	ShutdownTimeout time.Duration `json:"shutdown_timeout"`
	// UpgradeTimeout is how long old sessions may go on after an upgrade.
	UpgradeTimeout time.Duration `json:"upgrade_timeout"`

	// Exactly one of Consul and Cluster is set.
	Consul  *consul.Options  `json:"consul"`
	Cluster *routing.Cluster `json:"-"`
	// Written is the cluster section as it stands in the file.
	Written *ClusterSection `json:"cluster"`

	// Dir is the absolute path of the file's directory.
	Dir string `json:"-"`

	serving bool // whether what only a proxy needs is required and read
}

// Load reads the file at path for a proxy, and the secrets that it names.
func Load(path string) (*Config, error) { return load(path, true) }

// LoadCluster reads the file for a tool that needs only the cluster. It asks
// for no listener, and of the secrets it reads only Consul's token.
func LoadCluster(path string) (*Config, error) { return load(path, false) }

func load(path string, serving bool) (*Config, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	c := &Config{
		Log:             Log{Level: "info", Format: "json"},
		Limits:          limits.Default(),
		ShutdownTimeout: defaultShutdownTimeout,
		UpgradeTimeout:  defaultUpgradeTimeout,
		serving:         serving,
	}
	if c.Dir, err = filepath.Abs(filepath.Dir(path)); err != nil {
		return nil, err
	}
	if err := strictyaml.Unmarshal(data, c); err != nil {
		return nil, errors.New(path + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
	}
	return c, nil
}

// Check completes a freshly decoded Config, and reports the first error that
// spans sections or lies in a file that one names. The decoder calls it, and
// finds the line from the keys with which its error starts.
func (c *Config) Check() error {
	c.resolvePaths()
	switch {
	case c.serving && len(c.Listen) == 0:
		return errors.New(`listen: needs at least one listener, such as [{address: ":143"}]`)
	case c.Consul == nil && c.Written == nil:
		return errors.New("needs either a cluster section or a consul section (consul: {} takes every default)")
	case c.Consul != nil && c.Written != nil:
		return errors.New("cluster: cannot be combined with consul; keep one of them")
	case c.ShutdownTimeout <= 0:
		return errors.New("shutdown_timeout: must be more than zero")
	case c.UpgradeTimeout <= 0:
		return errors.New("upgrade_timeout: must be more than zero")
	}
	if err := c.completeListeners(); err != nil {
		return err
	}
	if c.Written != nil {
		var err error
		if c.Cluster, err = c.Written.cluster(); err == nil && c.serving {
			err = cmp.Or(c.Written.NoRoutes, c.checkMasters())
		}
		if err != nil {
			return fmt.Errorf("cluster: %w", err)
		}
	} else if err := c.completeConsul(); err != nil {
		return fmt.Errorf("consul: %w", err)
	}
	if !c.serving {
		return nil
	}
	return c.readSecrets()
}

// Path resolves a path against the file's directory. An empty path stays empty.
func (c *Config) Path(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(c.Dir, path)
}

func (c *Config) resolvePaths() {
	paths := []*string{&c.Admin.TokenFile, &c.Replicator.SecretFile, &c.StateDir, &c.PIDFile}
	for i := range c.TLS.Certificates {
		paths = append(paths, &c.TLS.Certificates[i].Cert, &c.TLS.Certificates[i].Key)
	}
	if o := c.Consul; o != nil {
		paths = append(paths, &o.TokenFile, &o.TLS.CAFile, &o.TLS.Cert, &o.TLS.Key)
	}
	if c.Written != nil {
		paths = append(paths, &c.Written.RoutesFile)
	}
	for _, path := range paths {
		*path = c.Path(*path)
	}
}

func (c *Config) completeConsul() error {
	o := c.Consul
	if o.ID == "" && len(c.Listen) > 0 {
		// The address tells apart proxies that share a host.
		host, err := os.Hostname()
		if err != nil {
			return fmt.Errorf("id: must be set, since the host has no name: %w", err)
		}
		o.ID = host + "-" + strings.TrimPrefix(c.Listen[0].Address, ":")
	}
	var err error
	if o.Token, err = readToken(o.TokenFile); err != nil {
		return fmt.Errorf("token_file: %w", err)
	}
	return nil
}

// Log is the log section.
type Log struct {
	Level  string `json:"level"`
	Format string `json:"format"`
}

// Check reports the first error.
func (l *Log) Check() error {
	return cmp.Or(
		checkOneOf("level", l.Level, "trace", "debug", "info", "warn", "error"),
		checkOneOf("format", l.Format, "json", "console"),
	)
}

func checkOneOf(key, value string, allowed ...string) error {
	if !slices.Contains(allowed, value) {
		return fmt.Errorf("%s: %q is not one of %s", key, value, strings.Join(allowed, ", "))
	}
	return nil
}

// CommandStateDir returns where commands keep their files: in state_dir, or else in the user's own.
func (c *Config) CommandStateDir() (string, error) {
	if c.StateDir != "" {
		return c.StateDir, nil
	}
	if state := os.Getenv("XDG_STATE_HOME"); state != "" {
		return filepath.Join(state, "imapproxy"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "imapproxy"), err
}
