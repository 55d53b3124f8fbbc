package across

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/test/lab"
)

var (
	// What depends on a mailbox's history, which a move to another server does not keep.
	gistHistory = regexp.MustCompile(`^\* (\d+ RECENT|FLAGS |OK \[(PERMANENTFLAGS|UIDVALIDITY|UIDNEXT|HIGHESTMODSEQ|NOMODSEQ|CLOSED))`)
	gistNoise   = regexp.MustCompile(`UID \d+ ?|\\Recent|\\(Un)?Marked|"|\(TAG [^)]*\)`)
	gistList    = regexp.MustCompile(`(FLAGS|LIST|LSUB) \([^)]*\)`)
	gistLevel   = regexp.MustCompile(`^\* LIST \([^)]*\\(Noselect|NonExistent)`)
	gistCode    = regexp.MustCompile(`^(?:\* OK )?\[(\w[\w-]*) ?([^\]]*)\]`)
)

// gist reduces a reply to what two good servers must agree on.
func gist(command string, reply lab.Reply) []string {
	lines := []string{reply.Status + " " + gistOfCode(reply.Text)}
	var expunged []int // by the numbers that the messages had before
	for _, line := range reply.Untagged {
		if number, ok := strings.CutSuffix(line[2:], " EXPUNGE"); ok {
			n, _ := strconv.Atoi(number)
			for _, earlier := range expunged {
				if earlier <= n {
					n++
				}
			}
			expunged = slices.Sorted(slices.Values(append(expunged, n)))
			continue
		}
		switch {
		case gistHistory.MatchString(line):
		case line == "* OK Still working": // The proxy sends it after progress_interval, which a RENAME on Courier can exceed.
		case gistLevel.MatchString(line) && !strings.HasSuffix(strings.TrimSuffix(command, `"`), "%") && !strings.HasPrefix(command, "LIST ("):
			// Only a final % must show mere levels (RFC 3501 6.3.8). Dovecot shows them when it has an index.
		case strings.HasPrefix(line, "* OK"):
			lines = append(lines, gistOfCode(line))
		default:
			lines = append(lines, gistList.ReplaceAllStringFunc(gistNoise.ReplaceAllString(line, ""), func(list string) string {
				word, items, _ := strings.Cut(strings.TrimSuffix(list, ")"), " (")
				return fmt.Sprint(word, gistOfAttributes(command, strings.Fields(items)))
			}))
		}
	}
	slices.Sort(lines)
	return append(lines, fmt.Sprint(expunged))
}

func gistOfAttributes(command string, items []string) []string {
	// Child flags are optional but for a plain LIST and RETURN (CHILDREN).
	optional := strings.HasPrefix(command, "LSUB") || strings.HasPrefix(command, "LIST (")
	return slices.Sorted(slices.Values(slices.DeleteFunc(items, func(item string) bool { return optional && strings.HasPrefix(item, `\Has`) })))
}

// gistOfCode keeps a response code, and of UIDs only how many there are.
func gistOfCode(text string) string {
	match := gistCode.FindStringSubmatch(text)
	switch {
	case match == nil || match[1] == "CLIENTBUG":
		return ""
	case match[1] == "MAILBOXID" || match[1] == "HIGHESTMODSEQ":
		return match[1] // Each server draws or counts its own.
	case !strings.HasSuffix(match[1], "UID"):
		return match[1] + match[2]
	}
	code := match[1]
	for _, set := range strings.Fields(match[2])[1:] {
		count := 0
		for run := range strings.SplitSeq(set, ",") {
			var first, last int
			_, _ = fmt.Sscanf(run, "%d:%d", &first, &last)
			count += max(first, last) - first + 1
		}
		code += fmt.Sprint(" ", count)
	}
	return code
}

// without returns the lines that others lack. Each of others stands for one line.
func without(lines, others []string) []string {
	lines = slices.Clone(lines)
	for _, other := range others {
		if at := slices.Index(lines, other); at >= 0 {
			lines = slices.Delete(lines, at, at+1)
		}
	}
	return lines
}
