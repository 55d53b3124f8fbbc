package daemon

import (
	"io"
	"os"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/proxy"
)

const traceName = "trace"

// A logger writes every entry of its level or above, unsampled and unbuffered:
// the thousandth failed login matters as much as the first.
type logger struct {
	*zap.Logger
	level zap.AtomicLevel
}

func newLogger(w io.Writer, settings config.Log) *logger {
	encoding := zapcore.EncoderConfig{
		TimeKey:        "time",
		LevelKey:       "level",
		MessageKey:     "msg",
		EncodeTime:     zapcore.TimeEncoderOfLayout("2006-01-02T15:04:05.000Z07:00"),
		EncodeLevel:    encodeLevel,
		EncodeDuration: zapcore.SecondsDurationEncoder,
	}
	encoder := zapcore.NewJSONEncoder(encoding)
	if settings.Format == "console" {
		encoder = zapcore.NewConsoleEncoder(encoding)
	}
	l := &logger{level: zap.NewAtomicLevel()}
	l.setLevel(settings.Level)
	// During an upgrade two processes write to the same place.
	l.Logger = zap.New(zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(w)), l.level)).With(zap.Int("pid", os.Getpid()))
	return l
}

// setLevel takes a name that the configuration has checked.
func (l *logger) setLevel(name string) {
	level, _ := zapcore.ParseLevel(name)
	if name == traceName {
		level = proxy.TraceLevel
	}
	l.level.SetLevel(level)
}

func encodeLevel(level zapcore.Level, out zapcore.PrimitiveArrayEncoder) {
	if level == proxy.TraceLevel {
		out.AppendString(traceName)
		return
	}
	zapcore.LowercaseLevelEncoder(level, out)
}

// NewLogger returns a logger like a proxy's, for another command that runs as a service.
func NewLogger(w io.Writer, settings config.Log) *zap.Logger { return newLogger(w, settings).Logger }
