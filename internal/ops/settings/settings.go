// Package settings does the work of the commands that read and change one of a cluster's settings.
package settings

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"go.yaml.in/yaml/v4"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/strictyaml"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// Get prints the value of key or, if key is empty, all settings. It prints no default.
func Get(ctx context.Context, c *console.Console, key string) (err error) {
	var path []string
	if key != "" {
		if path, err = parseKey(key); err != nil {
			return err
		}
	}
	var text []byte
	if c.Store == nil {
		text, err = json.Marshal(c.Config.Cluster.Settings)
	} else {
		text, _, err = c.Store.ReadSettings(ctx)
	}
	if err != nil {
		return err
	}
	document, err := parseDocument(text)
	if err != nil {
		return fmt.Errorf("parse the settings: %w", err)
	}
	switch node := getNode(document, path); {
	case node == nil:
		fmt.Fprintf(c.Log, "%s is not set, so its default applies.\n", key)
	case node.Kind == yaml.ScalarNode:
		c.Say("%s", node.Value)
	default:
		if text, err = yaml.Marshal(node); err == nil {
			_, err = c.Out.Write(text)
		}
	}
	return err
}

// Set gives key a value.
func Set(ctx context.Context, c *console.Console, key, value string) error {
	node, err := parseValue(value)
	if err != nil {
		return fmt.Errorf("the value of %s: %w", key, err)
	}
	if err = editSetting(ctx, c, key, node); err == nil {
		c.Say("Set %s.", key)
	}
	return err
}

// Unset gives key its default.
func Unset(ctx context.Context, c *console.Console, key string) error {
	err := editSetting(ctx, c, key, nil)
	if err == nil {
		c.Say("Unset %s.", key)
	}
	return err
}

func editSetting(ctx context.Context, c *console.Console, key string, value *yaml.Node) error {
	path, err := parseKey(key)
	if err != nil {
		return err
	} else if err := c.RequireConsul(); err != nil {
		return err
	}
	oldText, index, err := c.Store.ReadSettings(ctx)
	if err != nil {
		return err
	}
	document, err := parseDocument(oldText)
	if err == nil {
		err = setNode(document, path, value)
	}
	if err != nil {
		return fmt.Errorf("edit the settings: %w", err)
	}
	text, err := yaml.Marshal(document)
	if err != nil {
		return err
	}
	var edited routing.Settings
	if err := strictyaml.Unmarshal(text, &edited); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	// Invalid settings give no table to compare with, and must stay repairable.
	if strictyaml.Unmarshal(oldText, new(routing.Settings)) == nil {
		if err := reviewChange(ctx, c, &edited); err != nil {
			return err
		}
	}
	if err = c.Store.WriteSettings(ctx, text, index); errors.Is(err, consulkv.ErrConflict) {
		return fmt.Errorf("the settings were changed concurrently; run the command again: %w", err)
	}
	return err
}
