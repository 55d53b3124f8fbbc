package lmtp

import "github.com/imapproxy/imapproxy/internal/backend/smtp"

// A reply is a backend's, or the proxy's own.
type reply = smtp.Reply

// The proxy's own replies. Whatever may pass, or be mended by an operator, is a
// 4xx, so that the mail server keeps the message.
const (
	replyUnavailable   reply = "451 4.4.1 The recipient's server is unavailable; try again later"
	replyLost          reply = "451 4.4.2 The recipient's server did not answer; try again later"
	replyNoRoute       reply = "451 4.3.5 There is no usable route for the recipient; try again later"
	replyMoving        reply = "451 4.2.1 The recipient's mail is being moved; try again later"
	replyIncapable     reply = "451 4.3.3 The recipient's server lacks an extension that this message uses"
	replyOutOfReach    reply = "451 4.3.5 The recipient's mailbox is on a server to which this mail cannot be passed; try again later"
	replyNotReplicated reply = "451 4.3.0 The message could not be stored safely; try again later"
	replyBadAddress    reply = "550 5.1.3 No user can have that address"
	replyTooMany       reply = "452 4.5.3 Too many recipients"
)
