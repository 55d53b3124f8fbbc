//go:build !linux

package netio

import (
	"errors"
	"net"
)

// Only Linux has the shortcuts that these stand for.

type direct struct{}

func (*direct) abort(nc net.Conn)                                  { _ = nc.Close() }
func (*direct) isQuiet() bool                                      { return false }
func (*direct) attach(net.Conn)                                    {}
func (*direct) receive(nc net.Conn, p []byte, _ bool) (int, error) { return nc.Read(p) }
func (*direct) send(nc net.Conn, p []byte) (int, error)            { return nc.Write(p) }

func (*socket) quickAck()           {}
func (*socket) join(*Parker) bool   { return false }
func (*socket) isOwned() bool       { return false }
func (*socket) isSignalled() bool   { return false }
func (s *socket) closeWrite() error { return closeWrite(s.Conn) }

func (*Conn) splice(_ *Conn, n int64) (int64, error) { return n, nil }

type loop struct{}

func newLoop() (*loop, error) { return nil, errors.ErrUnsupported }
func (*loop) close()          {}
func (*loop) handOff(uint64)  {}
