package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
)

// minSecretBytes keeps the key that is derived from the replicator's secret from being guessed offline.
const minSecretBytes = 16

// Replicator says how proxies reach the process that keeps a standby current.
type Replicator struct {
	// Address is where that process listens.
	Address    string `json:"address"`
	SecretFile string `json:"secret_file"`
	// Secret is filled in by Load.
	Secret string `json:"-"`
}

// GetAddress returns Address, or its default.
func (r *Replicator) GetAddress() string { return cmp.Or(r.Address, "127.0.0.1:0") }

// Check reports the first error.
func (r *Replicator) Check() error {
	if err := checkListenAddress(r.GetAddress()); err != nil {
		return err
	}
	if host, _, _ := net.SplitHostPort(r.GetAddress()); !net.ParseIP(host).IsLoopback() && r.SecretFile == "" {
		return errors.New("address: needs secret_file, unless it is a loopback address such as 127.0.0.1:0")
	}
	return nil
}

// ReadSecret returns the content of SecretFile, or "" if there is none.
func (r *Replicator) ReadSecret() (string, error) {
	secret, err := readToken(r.SecretFile)
	if err == nil && r.SecretFile != "" && len(secret) < minSecretBytes {
		err = fmt.Errorf("%s has fewer than %d characters; write one with openssl rand -hex 32", r.SecretFile, minSecretBytes)
	}
	if err != nil {
		return "", fmt.Errorf("replicator: secret_file: %w", err)
	}
	return secret, nil
}
