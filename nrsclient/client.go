package nrsclient

import (
	"context"

	"github.com/rs/zerolog"

	"github.com/iecdn/iecdn/internal/env"
	"github.com/iecdn/iecdn/internal/icn/identity"
	"github.com/iecdn/iecdn/internal/names/nrswire"
	"github.com/iecdn/iecdn/transport"
)

// Client is a connection to the NRS, for a program that is no node.
type Client struct {
	*Resolver
	conn *nrswire.Conn
}

// Dial keeps a connection to the first of the addresses that answers. It returns at once.
func Dial(keys *transport.Keyring, address string, others ...string) *Client {
	node := env.New("client", zerolog.Nop(), nil)
	conn := nrswire.Dial(node, keys, new(identity.Guard), transport.QUIC, append([]string{address}, others...))
	return &Client{NewResolver(conn), conn}
}

// Connected waits until the NRS answers.
func (c *Client) Connected(ctx context.Context) error { return c.conn.Connected(ctx) }

// Register keeps the records of a node in step with its holdings.
func (c *Client) Register(node transport.NodeName, holdings Holdings) *Registrar {
	return NewRegistrar(c.conn, node, holdings)
}

// Close ends the connection. Close the registrars first.
func (c *Client) Close() { c.conn.Close() }
