package listing

import "slices"

// A Query is a LIST or LSUB command. Its options are those of RFC 5258.
type Query struct {
	// Patterns are text, with the reference already joined on.
	Patterns []string
	LSUB     bool
	Extended bool

	SelectSubscribed, SelectSpecialUse, RecursiveMatch bool
	ReturnSubscribed                                   bool
}

// GetContent returns the rows that Merge needs to answer q.
func (q *Query) GetContent() Content {
	switch {
	case q.LSUB:
		return Subscriptions
	case q.SelectSubscribed && (!q.RecursiveMatch || slices.Contains(q.Patterns, "*")):
		// With any other pattern, RECURSIVEMATCH also shows parents that are not subscribed.
		return SubscribedMailboxes | Subscriptions
	case q.SelectSpecialUse && (q.SelectSubscribed || q.ReturnSubscribed):
		return SpecialUseMailboxes | Subscriptions
	case q.SelectSpecialUse:
		return SpecialUseMailboxes
	}
	return WithSubscriptions(q.SelectSubscribed || q.ReturnSubscribed)
}

func (n *node) selected(q *Query) bool {
	switch {
	case q.LSUB:
		// RFC 3501 6.3.9: a parent stands in for subscriptions that % cuts off.
		return n.is(subscribed | unmatchedBelow)
	case q.SelectSpecialUse && !slices.ContainsFunc(n.getAttributes(), isSpecialUse):
		return false
	case q.SelectSubscribed:
		return n.is(subscribed) || q.RecursiveMatch && n.is(unmatchedBelow) // RFC 5258 3.5
	}
	return n.is(listed | listedBelow)
}

// describe returns a node's attributes in the answer to a query.
func (n *node) describe(q *Query) (attributes []string) {
	switch {
	case q.LSUB && !n.is(subscribed):
		return []string{`\Noselect`}
	case q.LSUB || n.is(selectable):
	case q.Extended && !n.is(listed):
		attributes = append(attributes, `\NonExistent`)
	default:
		attributes = append(attributes, `\Noselect`)
	}
	if n.is(subscribed) && (q.SelectSubscribed || q.ReturnSubscribed) {
		attributes = append(attributes, `\Subscribed`)
	}
	switch {
	case q.LSUB:
	case n.is(listedBelow):
		attributes = append(attributes, `\HasChildren`)
	case has(n.getAttributes(), `\Noinferiors`):
		attributes = append(attributes, `\Noinferiors`, `\HasNoChildren`)
	default:
		attributes = append(attributes, `\HasNoChildren`)
	}
	for _, attribute := range n.getAttributes() {
		if !has([]string{`\HasChildren`, `\HasNoChildren`, `\Noinferiors`, `\Subscribed`, `\Noselect`, `\NonExistent`}, attribute) {
			attributes = append(attributes, attribute)
		}
	}
	return attributes
}
