package submission

import (
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
)

// relayMessage runs a DATA command that has been buffered for the server.
func (s *session) relayMessage() error {
	if err := s.relayReplies(); err != nil {
		return err
	}
	reply, err := s.readReply('2')
	if err != nil {
		return err
	}
	if s.WriteLine(string(reply)); reply[0] != '3' {
		return nil
	}
	// If the client is lost here, the server gets no last line, and discards the message.
	// If the server is lost, the rest is read and dropped, since the client reads no reply before its last line.
	var size uint64
	if err := s.Client.CopyDottedForRelay(func(p []byte) error {
		s.Home.Put(p)
		size += uint64(len(p))
		return nil
	}); err != nil {
		return s.ClientError(err, "")
	}
	if reply, err = s.finishMessage(); err != nil && size > smtp.GetSizeLimit(s.Home.Offers) {
		// Dovecot disconnects without a reply. After a 4xx, the client would send the message again for days.
		reply = "552 5.3.4 The message is larger than the server accepts"
	}
	if s.recordResult(reply); reply != "" {
		s.WriteLine(string(reply))
	}
	return err
}

// finishMessage sends the last line, and returns the server's reply.
func (s *session) finishMessage() (smtp.Reply, error) {
	s.Home.PutString(".\r\n")
	// To give up on a server that then queues the message makes a duplicate (RFC 5321 4.5.3.2.6).
	defer func(timeout time.Duration) { s.Home.ReadTimeout = timeout }(s.Home.ReadTimeout)
	s.Home.ReadTimeout = s.Limits().SlowCommandTimeout
	return s.readReply('3')
}

// recordResult counts and logs a message. reply is empty if the server was lost, and else usually holds its queue ID.
func (s *session) recordResult(reply smtp.Reply) {
	result := "deferred"
	switch {
	case reply == "":
	case reply.OK():
		result = "accepted"
	case reply[0] == '5':
		result = "rejected"
	}
	s.Metrics().Submissions.WithLabelValues(result).Inc()
	s.Log(zap.InfoLevel, "submission", zap.String("backend", s.Home.Name), zap.String("result", result), zap.String("reply", string(reply)))
}
