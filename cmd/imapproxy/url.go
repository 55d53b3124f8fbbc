package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/imapproxy/imapproxy/internal/ops/urlfetch"
)

func urlCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "url", Short: "Explain or fetch an IMAP URL"}
	cmd.AddCommand(urlParseCommand(), urlFetchCommand())
	return cmd
}

func urlParseCommand() *cobra.Command {
	var base string
	cmd := &cobra.Command{
		Use:     "parse URL",
		Short:   "Show the parts of a URL, and the commands that it stands for",
		Example: `  imapproxy url parse 'imap://alice@mail.example.org/INBOX/;UID=20/;SECTION=1.2'`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return urlfetch.Explain(cmd.OutOrStdout(), args[0], base)
		},
	}
	cmd.Flags().StringVar(&base, "base", "", "resolve a relative reference against this `URL`")
	return cmd
}

func urlFetchCommand() *cobra.Command {
	var (
		fetcher              urlfetch.Fetcher
		passwordFile, caFile string
	)
	cmd := &cobra.Command{
		Use:   "fetch URL",
		Short: "List, search or fetch what a URL names, following referrals",
		Example: `  imapproxy url fetch 'imap://alice@mail.example.org/'
  imapproxy url fetch 'imap://alice@mail.example.org/INBOX?UNSEEN' --trust '*.example.org'
  imapproxy url fetch 'imap://alice@mail.example.org/INBOX/;UID=20' > message.eml`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			fetcher.Out, fetcher.Notes = cmd.OutOrStdout(), cmd.ErrOrStderr()
			fetcher.UseTerminal(cmd.Context(), passwordFile)
			if err := fetcher.UseCAFile(caFile); err != nil {
				return err
			}
			return fetcher.Fetch(cmd.Context(), args[0])
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&fetcher.User, "user", "", "log in as `NAME` if the URL names nobody, or has a URLAUTH token")
	flags.StringVar(&passwordFile, "password-file", "", "read the password from `FILE` (- for standard input) instead of asking")
	flags.StringVar(&fetcher.Email, "email", "", "identify an anonymous login by this `ADDRESS`")
	flags.StringSliceVar(&fetcher.Trust, "trust", nil, "give the password to `HOST` or *.DOMAIN when referred there")
	flags.BoolVar(&fetcher.InsecureAuth, "insecure-auth", false, "send the password without TLS, even beyond loopback")
	flags.BoolVar(&fetcher.ImplicitTLS, "implicit-tls", false, "start TLS at once on every port, not only on 993")
	flags.StringVar(&caFile, "ca-file", "", "trust the certificates in `FILE` instead of the system's")
	flags.UintVar(&fetcher.MaxHops, "max-hops", 5, "follow at most `N` referrals")
	flags.DurationVar(&fetcher.Timeout, "timeout", time.Minute, "give up on a server that is silent for this long")
	return cmd
}
