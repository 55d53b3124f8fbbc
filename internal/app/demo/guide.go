package demo

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

const tour = `
Try these in another terminal:

  # One tree, from three servers
  $curl $proxy/
  # A message from mail1, and one from archive
  $curl '$proxy/INBOX;UID=1'
  $curl '$proxy/Archive;UID=1'
  # Copy across servers, into the folder that Bob sees too
  $curl $proxy/INBOX -X 'COPY 1 "Shared Folders/announce"'
  $bob '$proxy/Shared%20Folders/announce;UID=2'
  # Get a referral, and follow it
  $curl -v $proxy/Shared%20Folders/lists -X NOOP 2>&1 | grep 'NO .REFERRAL'
  $curl '$referred/shared/lists;UID=1'

Or point a mail client at it. With --move-every 10s, Alice's mail changes servers
while that client stays connected. With --fail-every 20s, her server dies, and her
mail stays. The mail is in memory, and Ctrl-C ends it all.
`

// printGuide says how to log in, what is where, and what to try.
func printGuide(out io.Writer, s *sockets, token string) error {
	var guide strings.Builder
	w := tabwriter.NewWriter(&guide, 0, 0, 3, ' ', 0)
	fmt.Fprintf(w, "imapproxy is running in front of %d embedded backends.\n\n", len(backends))
	fmt.Fprintf(w, "  IMAP\t%s, without TLS\n", s.imap.Addr())
	fmt.Fprintf(w, "  Logins\t%s, with the password %s\n", strings.Join(users, " and "), password)
	fmt.Fprintf(w, "  Status\thttp://%s/#token=%s\n", s.admin.Addr(), token)
	fmt.Fprint(w, "\n  ROUTE\tBACKEND\tHOLDS\n")
	for _, route := range routes {
		fmt.Fprintf(w, "  %s\t%s\t%s\n", route.name, route.backend, route.about)
	}
	w.Flush()
	guide.WriteString(strings.NewReplacer(
		"$curl", "curl -s -u alice:"+password,
		"$bob", "curl -s -u bob:"+password,
		"$proxy", "imap://"+s.imap.Addr().String(),
		"$referred", "imap://"+s.backends[referring].Addr().String(),
	).Replace(tour))
	_, err := io.WriteString(out, guide.String())
	return err
}
