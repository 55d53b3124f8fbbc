package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

type userQuery struct {
	Mask string `json:"userMask"`
}

// Users lists the user database.
func (d *Doveadm) Users(ctx context.Context) ([]string, error) {
	reply, err := Call[struct {
		Users []string `json:"userList"`
	}](ctx, d, "user", userQuery{"*"})
	if err != nil {
		return nil, fmt.Errorf("%w (a static userdb cannot list its users, and SQL or LDAP needs an iterate setting)", err)
	}
	slices.Sort(reply.Users)
	return slices.Compact(reply.Users), nil
}

// HasAccount looks a user up in the user database.
func (d *Doveadm) HasAccount(ctx context.Context, user string) (bool, error) {
	_, err := d.lookUp(ctx, user)
	if errors.Is(err, ErrNoUser) {
		return false, nil
	}
	return err == nil, err
}

// MayHoldMail looks for the user's directories. Several Dovecots often share one
// user database, and any look at the mailboxes would make those directories.
func (d *Doveadm) MayHoldMail(ctx context.Context, user string) (bool, error) {
	fields, err := d.lookUp(ctx, user)
	if errors.Is(err, ErrNoUser) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return d.statDirectories(ctx, map[string]userFields{user: fields})[user], nil
}

// MaxBatchUsers is the most users that [Doveadm.MayHoldMailEach] should be given.
const MaxBatchUsers = maxCallsPerRequest

// MayHoldMailEach is MayHoldMail for several users, in two requests. It omits those whose lookup fails.
func (d *Doveadm) MayHoldMailEach(ctx context.Context, users []string) map[string]bool {
	var queries []userQuery
	for _, user := range users {
		if !isPattern(user) {
			queries = append(queries, userQuery{user})
		}
	}
	results, _ := tryEach(ctx, d, "user", queries...)
	entries, answers := map[string]userFields{}, map[string]bool{}
	for i, result := range results {
		if fields, err := result.parseUser(); err == nil {
			entries[queries[i].Mask] = fields
		} else if errors.Is(err, ErrNoUser) {
			answers[queries[i].Mask] = false
		}
	}
	maps.Copy(answers, d.statDirectories(ctx, entries))
	return answers
}

// statDirectories returns false for each user who certainly has none of the paths of their entry, and true for the others.
func (d *Doveadm) statDirectories(ctx context.Context, entries map[string]userFields) (mayExist map[string]bool) {
	getTop := func(p string) string {
		top, _, _ := strings.Cut(p[1:], "/")
		return "/" + top
	}
	var calls []fileParameters[string]
	statErrors := map[string]error{}
	for _, fields := range entries {
		for _, p := range fields.paths() {
			for _, p := range []string{p, getTop(p)} {
				if statErrors[p] == nil {
					calls, statErrors[p] = append(calls, newFileParameters(d, p)), errNoFiles
				}
			}
		}
	}
	if len(calls) > 0 && d.hasFiles(ctx) {
		results, _ := tryEach(ctx, d, "fsStat", calls...)
		for i, result := range results {
			statErrors[calls[i].Path] = result.err
		}
	}
	mayExist = map[string]bool{}
	for user, fields := range entries {
		paths := fields.paths()
		// Without its top directory, the path is probably meant for a chroot.
		mayExist[user] = len(paths) == 0 || slices.ContainsFunc(paths, func(p string) bool {
			return !errors.Is(statErrors[p], ErrNotFound) || statErrors[getTop(p)] != nil
		})
	}
	return mayExist
}

// userFields is the part of a user's entry that says where the mail is.
type userFields struct {
	Home string `json:"home"`
	// Mail is a mail_location, such as "mbox:~/mail:INBOX=/var/mail/ann".
	Mail string `json:"mail"`
	// Dovecot 2.4 has these in its place.
	MailPath  string `json:"mail_path"`
	InboxPath string `json:"mail_inbox_path"`
}

func isPattern(user string) bool { return strings.ContainsAny(user, "*?") }

func (d *Doveadm) lookUp(ctx context.Context, user string) (userFields, error) {
	if isPattern(user) {
		return userFields{}, fmt.Errorf("doveadm would take the user name %q for a pattern", user)
	}
	return d.cache.orEmpty().users.getOrLoad(cacheKey{d.url, user}, func() (userFields, error) {
		return callAhead(ctx, d, "user", userQuery{user}, func(login string) (userQuery, bool) { return userQuery{login}, true }).parseUser()
	})
}

func (r callResult) parseUser() (userFields, error) {
	reply, err := r.decode[map[string]userFields]()
	if err != nil {
		return userFields{}, err
	}
	for _, fields := range reply {
		return fields, nil // Its key is the name as Dovecot encodes it.
	}
	return userFields{}, nil
}

// paths returns the directories and files of which one at least exists if the
// user has mail. It returns none if that cannot be told.
func (f userFields) paths() []string {
	parts := strings.Split(f.Mail, ":")
	if f.MailPath != "" {
		parts = []string{"maildir", f.MailPath}
		if path.IsAbs(f.InboxPath) {
			parts = append(parts, "INBOX="+f.InboxPath)
		}
	}
	if len(parts) < 2 || !slices.Contains([]string{"maildir", "mbox", "sdbox", "dbox", "mdbox"}, parts[0]) {
		return nil
	}
	paths := []string{f.Home, parts[1]}
	for _, option := range parts[2:] {
		if inbox, ok := strings.CutPrefix(option, "INBOX="); ok {
			paths = append(paths, inbox)
		}
	}
	// What lies in the home directory cannot exist without it.
	paths = slices.DeleteFunc(paths, func(p string) bool {
		return f.Home != "" && (strings.HasPrefix(p, "~/") || strings.HasPrefix(p, f.Home+"/"))
	})
	if slices.ContainsFunc(paths, func(p string) bool { return !path.IsAbs(p) || strings.Contains(p, "%") }) {
		return nil
	}
	return slices.Compact(paths)
}

// ClientAddresses returns where Dovecot believes that a user's sessions come from.
func (d *Doveadm) ClientAddresses(ctx context.Context, user string) ([]string, error) {
	sessions, err := Call[[]struct {
		IP string `json:"ip"`
	}](ctx, d, "who", struct {
		Mask     string `json:"mask"`
		Separate bool   `json:"separateConnections"`
	}{user, true})
	addresses := make([]string, len(sessions))
	for i, s := range sessions {
		addresses[i] = s.IP
	}
	return addresses, err
}
