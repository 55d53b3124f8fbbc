// Package shell writes the commands that imapproxy prints for an operator to run.
package shell

import "strings"

// Quote returns a word as a POSIX shell must be given it.
func Quote(word string) string {
	if word != "" && strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_@%+=:,./-") == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// Imapproxy returns a command line, with the configuration file at its end.
func Imapproxy(config string, words ...string) string {
	line := "imapproxy"
	for _, word := range append(words, "--config", config) {
		line += " " + Quote(word)
	}
	return line
}
