//go:build man

package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// packagingCommands are only in the build from which a package is made, so that the proxy carries no Markdown parser.
func packagingCommands() []*cobra.Command {
	return []*cobra.Command{{
		Use: "man DIRECTORY", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "imapproxy", Manual: "imapproxy"}, args[0])
		},
	}}
}
