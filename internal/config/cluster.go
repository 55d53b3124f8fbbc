package config

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// A ClusterSection is a whole cluster, written in place of Consul.
type ClusterSection struct {
	Settings routing.Settings           `json:"settings"`
	Backends map[string]routing.Backend `json:"backends"`
	Routes   map[string]routing.Spec    `json:"routes"`
	// RoutesFile has more routes, in a format that route import reads. An entry of Routes wins over it.
	RoutesFile string `json:"routes_file"`
	// NoRoutes is why there are no routes, or nil. Only route discover accepts that.
	NoRoutes error `json:"-"`
}

// cluster checks the entries against each other. In a file, unlike in Consul,
// one bad entry refuses the whole.
func (s *ClusterSection) cluster() (*routing.Cluster, error) {
	if len(s.Backends) == 0 {
		return nil, errors.New(`backends: needs at least one backend, such as mail1: {address: "mail1.example.org:143"}`)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Backends)) {
		if err := routing.CheckBackendName(name); err != nil {
			return nil, fmt.Errorf("backends: %s: %w", name, err)
		}
		if standby := s.Backends[name].Standby; standby == name {
			return nil, fmt.Errorf("backends: %s: standby: must be another backend", name)
		}
		if s.Backends[name].Service != "" {
			return nil, fmt.Errorf("backends: %s: service: needs the cluster to be in Consul; give an address", name)
		}
	}
	c := &routing.Cluster{Settings: s.Settings, Backends: s.Backends}
	table := routing.New(c)
	for _, name := range s.Settings.OtherUsersOn {
		if table.Backend(name) == nil {
			return nil, fmt.Errorf("settings: other_users_on: there is no backend %q", name)
		}
	}
	keyTexts := map[routing.Key]string{}
	for _, text := range slices.Sorted(maps.Keys(s.Routes)) {
		spec := s.Routes[text]
		key, err := routing.ParseKey(text)
		if err == nil {
			err = table.Resolve(key, &spec).Err
		}
		if err != nil {
			return nil, fmt.Errorf("routes: %s: %w", text, err)
		}
		canonical := key.Canonical(s.Settings.Login.DefaultDomain)
		if other, ok := keyTexts[canonical]; ok {
			return nil, fmt.Errorf("routes: %s: names the same mailboxes as %s; keep one of them", text, other)
		}
		keyTexts[canonical] = text
		c.Routes = append(c.Routes, routing.Entry{Key: key, Spec: &spec})
	}
	fileRoutes, err := s.readRoutesFile(table)
	if err != nil {
		return nil, fmt.Errorf("routes_file: %w", err)
	}
	for _, entry := range fileRoutes {
		if _, isWritten := keyTexts[entry.Key.Canonical(s.Settings.Login.DefaultDomain)]; !isWritten {
			c.Routes = append(c.Routes, entry)
		}
	}
	if len(c.Routes) == 0 && s.NoRoutes == nil {
		s.NoRoutes = errors.New("routes: needs at least one route, such as default: mail1")
	}
	return c, nil
}

// readRoutesFile sets s.NoRoutes if the file is missing or empty, as it is while route discover writes it.
func (s *ClusterSection) readRoutesFile(table *routing.Table) ([]routing.Entry, error) {
	if s.RoutesFile == "" {
		return nil, nil
	}
	data, err := os.ReadFile(s.RoutesFile)
	if errors.Is(err, os.ErrNotExist) || err == nil && len(bytes.TrimSpace(data)) == 0 {
		s.NoRoutes = fmt.Errorf("routes_file: %s is missing or empty; imapproxy route discover prints its content", s.RoutesFile)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	file, err := routefile.Read(data, table)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.RoutesFile, err)
	} else if len(file.Remove) > 0 {
		return nil, fmt.Errorf("%s: %s: (remove) is only for route import; delete the row", s.RoutesFile, file.Remove[0])
	}
	return file.Routes, nil
}

func (c *Config) checkMasters() error {
	for _, name := range slices.Sorted(maps.Keys(c.Cluster.Backends)) {
		master := c.Cluster.Backends[name].Master
		if _, ok := c.Credentials[master]; master != "" && !ok {
			return fmt.Errorf("backends: %s: master: %q is not among the file's credentials %v", name, master, slices.Sorted(maps.Keys(c.Credentials)))
		}
	}
	return nil
}
