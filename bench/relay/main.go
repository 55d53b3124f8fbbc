// Command relay copies bytes between clients and one server, and parses nothing.
// The benchmark uses it to show what Go itself costs.
package main

import (
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"io"
	"log"
	"net"
)

func main() {
	plain, secure := flag.String("plain", "", "address for plain text"), flag.String("tls", "", "address for TLS")
	cert, key := flag.String("cert", "", "certificate file"), flag.String("key", "", "key file")
	backend := flag.String("backend", "", "the server's address")
	flag.Parse()

	var config net.ListenConfig
	pair, certErr := tls.LoadX509KeyPair(*cert, *key)
	plainListener, plainErr := config.Listen(context.Background(), "tcp", *plain)
	secureListener, secureErr := config.Listen(context.Background(), "tcp", *secure)
	if err := errors.Join(certErr, plainErr, secureErr); err != nil {
		log.Fatal(err)
	}
	go serve(plainListener, *backend)
	serve(tls.NewListener(secureListener, &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}), *backend)
}

func serve(ln net.Listener, backend string) {
	for {
		client, err := ln.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go relay(client, backend)
	}
}

func relay(client net.Conn, backend string) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(context.Background(), "tcp", backend)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client)
	}()
	_, _ = io.Copy(client, server)
}
