package main

import (
	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/imapproxy/imapproxy/internal/app/demo"
)

func demoCommand() *cobra.Command {
	options := demo.Options{Version: version()}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a proxy and three embedded backends with sample mail",
		Long: `Run a proxy and three embedded backends with sample mail, and print what to try.
It needs no configuration, Consul or root, and listens on loopback only.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.OrAnyPort = !cmd.Flags().Changed("port")
			options.Out = cmd.OutOrStdout()
			encoder := zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig())
			options.Logger = zap.New(zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(cmd.ErrOrStderr())), zap.WarnLevel))
			return demo.Run(cmd.Context(), options)
		},
	}
	cmd.Flags().Uint16Var(&options.Port, "port", demo.DefaultPort, "serve IMAP on `PORT`; 0 takes any free one")
	cmd.Flags().DurationVar(&options.MoveEvery, "move-every", 0, "move Alice's mail to another backend each `TIME`, while her clients stay connected")
	cmd.Flags().DurationVar(&options.FailEvery, "fail-every", 0, "kill Alice's backend each `TIME`, and serve her mail from its standby")
	cmd.MarkFlagsMutuallyExclusive("move-every", "fail-every")
	return cmd
}
