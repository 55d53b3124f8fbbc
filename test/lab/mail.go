package lab

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const dateTime = "_2-Jan-2006 15:04:05 -0700"

// A Message is what a copy must keep.
type Message struct {
	Body  string
	Flags []string  // sorted, and without \Recent
	Date  time.Time // the internal date
}

// NewMessage returns a small, unique message with no flags and an old date.
func NewMessage(subject string) Message {
	return Message{
		Date: time.Date(2020, time.February, 3, 4, 5, 6, 0, time.UTC),
		Body: "From: sender@example.org\r\nTo: recipient@example.org\r\nDate: Mon, 03 Feb 2020 04:05:06 +0000\r\n" +
			"Message-ID: <" + newUniqueName("m") + "@example.org>\r\nSubject: " + subject + "\r\n\r\nThis is about " + subject + ".\r\n",
	}
}

// Equal reports whether two messages have the same bytes, flags and date.
func (m Message) Equal(other Message) bool {
	return m.Body == other.Body && m.Date.Equal(other.Date) &&
		slices.Equal(slices.Sorted(slices.Values(m.Flags)), slices.Sorted(slices.Values(other.Flags)))
}

// String describes the message for a failure report.
func (m Message) String() string {
	return fmt.Sprintf("%v %s, %d bytes: %.300q", m.Flags, m.Date.UTC().Format(dateTime), len(m.Body), m.Body)
}

// Create makes mailboxes.
func (c *Client) Create(mailboxes ...string) {
	c.t.Helper()
	for _, mailbox := range mailboxes {
		c.OK("CREATE " + Quote(mailbox))
	}
}

// Append adds messages to a mailbox.
func (c *Client) Append(mailbox string, messages ...Message) {
	c.t.Helper()
	for _, m := range messages {
		date := ""
		if !m.Date.IsZero() {
			date = Quote(m.Date.Format(dateTime)) + " "
		}
		c.OK(fmt.Sprintf("APPEND %s (%s) %s%s", Quote(mailbox), strings.Join(m.Flags, " "), date, Literal(m.Body)))
	}
}

// Messages returns all that a mailbox holds, in order, and leaves it examined.
func (c *Client) Messages(mailbox string) []Message {
	c.t.Helper()
	if slices.Contains(c.OK("EXAMINE "+Quote(mailbox)).Untagged, "* 0 EXISTS") {
		return nil
	}
	var messages []Message
	for _, response := range c.OK("FETCH 1:* (FLAGS INTERNALDATE BODY.PEEK[])").Untagged {
		tokens, _ := tokenize(response)
		if len(tokens) != 4 || tokens[2].text != "FETCH" {
			continue
		}
		items := map[string]token{}
		for pair := range slices.Chunk(tokens[3].list, 2) {
			items[pair[0].text] = pair[len(pair)-1]
		}
		if body, asked := items["BODY[]"]; asked {
			date, err := time.Parse(dateTime, items["INTERNALDATE"].text)
			must(c.t, err)
			flags := slices.DeleteFunc(sortedTexts(items["FLAGS"]), func(flag string) bool { return flag == `\Recent` })
			messages = append(messages, Message{Body: body.text, Flags: flags, Date: date})
		}
	}
	return messages
}

// ExpectMessages checks that a mailbox holds exactly these messages, in order.
func (c *Client) ExpectMessages(mailbox string, expected ...Message) {
	c.t.Helper()
	if got := c.Messages(mailbox); !slices.EqualFunc(got, expected, Message.Equal) {
		c.t.Errorf("%s holds %d messages, expected %d:\n got %v\nwant %v", mailbox, len(got), len(expected), got, expected)
	}
}

// A Mailbox is a row of a listing.
type Mailbox struct {
	Name       string // as on the wire, in modified UTF-7
	Delimiter  string
	Attributes []string // sorted
}

// Has reports whether the row has an attribute, in any case.
func (m Mailbox) Has(attribute string) bool {
	return slices.ContainsFunc(m.Attributes, func(a string) bool { return strings.EqualFold(a, attribute) })
}

// List runs a command such as `LSUB "" *`, and returns its rows by name.
func (c *Client) List(command string) []Mailbox {
	c.t.Helper()
	var rows []Mailbox
	for _, response := range c.OK(command).Untagged {
		if tokens, _ := tokenize(response); len(tokens) >= 5 && (tokens[1].text == "LIST" || tokens[1].text == "LSUB") {
			rows = append(rows, Mailbox{Name: tokens[4].text, Delimiter: tokens[3].text, Attributes: sortedTexts(tokens[2])})
		}
	}
	if IsProductionRun() {
		rows = slices.DeleteFunc(rows, func(row Mailbox) bool { return row.Name == "Virtual" || row.Name == "Virtual"+row.Delimiter+"Flagged" })
	}
	slices.SortStableFunc(rows, func(a, b Mailbox) int { return strings.Compare(a.Name, b.Name) })
	return rows
}

// Names is [Client.List] for the names alone.
func (c *Client) Names(command string) []string {
	c.t.Helper()
	var names []string
	for _, row := range c.List(command) {
		names = append(names, row.Name)
	}
	return names
}

func sortedTexts(list token) []string {
	var texts []string
	for _, item := range list.list {
		texts = append(texts, item.text)
	}
	slices.Sort(texts)
	return texts
}
