package urlfetch

import (
	"bufio"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"
)

// UseTerminal has f ask on the terminal, if there is one, about unknown hosts.
// The password is the first line of passwordFile, where "-" is standard input;
// without a file it is asked for too.
func (f *Fetcher) UseTerminal(ctx context.Context, passwordFile string) {
	stdin := int(os.Stdin.Fd())
	interactive := term.IsTerminal(stdin)
	// A read cannot be interrupted, but the process ends when ctx does.
	ask := func(prompt string, read func() (string, error)) (string, error) {
		if state, err := term.GetState(stdin); err == nil {
			defer term.Restore(stdin, state) //nolint:errcheck // Nothing more can be done for the terminal.
		}
		fmt.Fprint(f.Notes, prompt)
		var answer string
		done := make(chan error, 1)
		go func() {
			var err error
			answer, err = read()
			done <- err
		}()
		select {
		case err := <-done:
			return answer, err
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	readStdin := func() (string, error) { return firstLine(os.Stdin) }

	f.Password = func(user, host string) (string, error) {
		switch {
		case passwordFile != "" && passwordFile != "-":
			file, err := os.Open(passwordFile)
			if err != nil {
				return "", err
			}
			defer file.Close()
			return firstLine(file)
		case interactive:
			defer fmt.Fprintln(f.Notes)
			return ask(fmt.Sprintf("Password of %s at %s: ", user, host), func() (string, error) {
				password, err := term.ReadPassword(stdin)
				return string(password), err
			})
		case passwordFile == "-":
			return ask("", readStdin)
		default:
			return "", errors.New("there is no terminal to ask for the password; use --password-file")
		}
	}
	if interactive {
		f.Confirm = func(user, host string) bool {
			answer, _ := ask(fmt.Sprintf("Give %s the password of %s? [y/N] ", host, user), readStdin) // No answer is no.
			return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
		}
	}
}

func firstLine(file *os.File) (string, error) {
	lines := bufio.NewScanner(file)
	if !lines.Scan() {
		return "", errors.Join(fmt.Errorf("%s has no line to read", file.Name()), lines.Err())
	}
	return strings.TrimPrefix(lines.Text(), "\ufeff"), nil
}

// UseCAFile has f trust only the certificates in a PEM file, if one is named.
func (f *Fetcher) UseCAFile(path string) error {
	if path == "" {
		return nil
	}
	pem, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if f.Roots = x509.NewCertPool(); !f.Roots.AppendCertsFromPEM(pem) {
		return fmt.Errorf("%s holds no certificate in PEM", path)
	}
	return nil
}
