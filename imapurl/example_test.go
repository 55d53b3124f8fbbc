package imapurl_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/imapproxy/imapproxy/imapurl"
)

func ExampleParse() {
	u, err := imapurl.Parse("imap://alice@mail.example.org/Entw%C3%BCrfe;UIDVALIDITY=7/;UID=20/;SECTION=1.2")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(u.User, "at", u.Address())
	fmt.Println("EXAMINE", u.MailboxUTF7())
	fmt.Printf("UID FETCH %d BODY.PEEK[%s]\n", u.UID, u.Section)
	// Output:
	// alice at mail.example.org:143
	// EXAMINE Entw&APw-rfe
	// UID FETCH 20 BODY.PEEK[1.2]
}

func ExampleURL_String() {
	u := imapurl.URL{User: "bob@example.org", Auth: imapurl.AnyAuth, Host: "[2001:db8::1]:1143", Mailbox: "Shared Folders/lists"}
	fmt.Println(u.String())
	// Output: imap://bob%40example.org;AUTH=*@[2001:db8::1]:1143/Shared%20Folders/lists
}

func ExampleURL_Resolve() {
	base := imapurl.URL{User: "alice", Host: "mail.example.org", Mailbox: "lists/go", UID: 20, Section: "1.2"}
	for _, ref := range []string{";SECTION=1.4", ";UID=21", "/INBOX?UNSEEN", "//news.example.org/announce"} {
		u, err := base.Resolve(ref)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(u)
	}
	// Output:
	// imap://alice@mail.example.org/lists/go/;UID=20/;SECTION=1.4
	// imap://alice@mail.example.org/lists/go/;UID=21
	// imap://alice@mail.example.org/INBOX?UNSEEN
	// imap://news.example.org/announce
}

func ExampleCut() {
	before, mailbox, after, err := imapurl.Cut("IMAP://alice@mail.example.org/Sent/2019/;uid=20;urlauth=submit+alice")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(mailbox)
	fmt.Println(before + imapurl.EscapeMailbox("INBOX.Sent.2019") + after)
	// Output:
	// Sent/2019
	// IMAP://alice@mail.example.org/INBOX.Sent.2019/;uid=20;urlauth=submit+alice
}

func ExampleError() {
	text := "imap://mail.example.org/Sent Items"
	_, err := imapurl.Parse(text)
	if e, ok := errors.AsType[*imapurl.Error](err); ok {
		fmt.Printf("%s\n%*s^ %s\n", text, e.Offset, "", e.Reason)
	}
	// Output:
	// imap://mail.example.org/Sent Items
	//                             ^ " " in the mailbox must be written %20
}
