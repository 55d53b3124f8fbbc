package move

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A LossKind is a class of data or service that a move may be unable to preserve. It is a value of --accept-loss.
type LossKind string

// The kinds of loss. docs/guides/moves.md describes them.
const (
	LossACL           LossKind = "acl"
	LossEncryption    LossKind = "encryption"
	LossFlags         LossKind = "flags"
	LossLMTP          LossKind = "lmtp"
	LossMailboxes     LossKind = "mailboxes"
	LossMetadata      LossKind = "metadata"
	LossOtherUsers    LossKind = "other-users"
	LossPOP3          LossKind = "pop3"
	LossQuota         LossKind = "quota"
	LossShares        LossKind = "shares"
	LossSieve         LossKind = "sieve"
	LossSpecialUse    LossKind = "special-use"
	LossSubscriptions LossKind = "subscriptions"
	LossUIDLs         LossKind = "uidls"
)

// ListLossKinds returns every kind, in order.
func ListLossKinds() []LossKind {
	return []LossKind{
		LossACL, LossEncryption, LossFlags, LossLMTP, LossMailboxes, LossMetadata, LossOtherUsers, LossPOP3,
		LossQuota, LossShares, LossSieve, LossSpecialUse, LossSubscriptions, LossUIDLs,
	}
}

// ParseLossKinds parses a comma-separated list of kinds.
func ParseLossKinds(text string) (kinds []LossKind, err error) {
	for word := range strings.SplitSeq(text, ",") {
		if !slices.Contains(ListLossKinds(), LossKind(word)) {
			return nil, fmt.Errorf("unknown kind %q; the kinds are %s", word, FormatLossKinds(ListLossKinds()))
		}
		kinds = append(kinds, LossKind(word))
	}
	return kinds, nil
}

// FormatLossKinds returns kinds as --accept-loss takes them, sorted and without duplicates.
func FormatLossKinds[K ~string](kinds []K) string {
	var words []string
	for _, kind := range slices.Compact(slices.Sorted(slices.Values(kinds))) {
		words = append(words, string(kind))
	}
	return strings.Join(words, ",")
}

// maxLossDetails limits the losses of one kind that a [LossError] describes.
const maxLossDetails = 5

// A LossError stops a move before the switch.
type LossError struct {
	// Kinds is the value of --accept-loss with which the move continues. It includes the kinds that are accepted already.
	Kinds []LossKind
	// Details describe the first losses of each kind.
	Details []string
}

func (e *LossError) Error() string {
	return fmt.Sprintf("the move would lose data; fix each cause, or pass --accept-loss %s\n  %s", FormatLossKinds(e.Kinds), strings.Join(e.Details, "\n  "))
}

// losses are those that a move has found so far.
type losses struct {
	accepted map[LossKind]bool
	// unaccepted has up to maxLossDetails descriptions of each kind.
	unaccepted map[LossKind][]string
}

// addLoss records a loss, and prints an accepted one as a warning. It is safe for concurrent use.
func (r *Report) addLoss(kind LossKind, isAccepted bool, text string) {
	if isAccepted {
		r.Warnf("%s", text)
	}
	r.warning.Lock()
	defer r.warning.Unlock()
	if details := r.losses.unaccepted[kind]; isAccepted {
		r.losses.accepted[kind] = true
	} else if len(details) < maxLossDetails && !slices.Contains(details, text) {
		r.losses.unaccepted[kind] = append(details, text)
	}
}

// RecordLoss records a loss. The move continues to collect others, until CheckLosses.
func (j *Job) RecordLoss(kind LossKind, format string, args ...any) {
	j.Report.addLoss(kind, slices.Contains(j.AcceptLoss, kind), fmt.Sprintf(format, args...))
}

// RecordAlteration is RecordLoss for a loss that --inexact accepts too.
func (j *Job) RecordAlteration(kind LossKind, name namespace.Name, format string, args ...any) {
	j.Report.addLoss(kind, j.Inexact || slices.Contains(j.AcceptLoss, kind), name.String()+": "+fmt.Sprintf(format, args...))
}

// HasAcceptedLoss reports whether a loss of this kind has been found, and accepted.
func (j *Job) HasAcceptedLoss(kind LossKind) bool { return j.Report.losses.accepted[kind] }

// HasUnacceptedLoss reports whether a loss of this kind will stop the move.
func (j *Job) HasUnacceptedLoss(kind LossKind) bool { return j.Report.losses.unaccepted[kind] != nil }

// CheckLosses returns a [*LossError] if a recorded loss is not accepted.
func (j *Job) CheckLosses() error {
	unaccepted := j.Report.losses.unaccepted
	if len(unaccepted) == 0 {
		return nil
	}
	err := &LossError{Kinds: slices.Clone(j.AcceptLoss)}
	for _, kind := range slices.Sorted(maps.Keys(unaccepted)) {
		err.Kinds = append(err.Kinds, kind)
		for _, text := range unaccepted[kind] {
			err.Details = append(err.Details, string(kind)+": "+text)
		}
	}
	return err
}

// listSourceOnlyData returns the kinds of data that accepted losses leave only on the source.
func (j *Job) listSourceOnlyData() (kinds []string) {
	for _, kind := range slices.Sorted(maps.Keys(j.Report.losses.accepted)) {
		if kind != LossEncryption && kind != LossLMTP && kind != LossPOP3 && kind != LossUIDLs {
			kinds = append(kinds, string(kind))
		}
	}
	if j.Syncer.HasAltered {
		kinds = append(kinds, "unaltered-messages")
	}
	return kinds
}

// TolerateScripts records that Sieve scripts are lost or altered. Unless that is accepted, it returns a [*LossError].
func (j *Job) TolerateScripts(format string, args ...any) error {
	if j.RecordAlteration(LossSieve, j.Scope.Root, format, args...); !j.HasUnacceptedLoss(LossSieve) {
		return nil
	}
	return j.CheckLosses()
}
