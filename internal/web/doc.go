// Package web is a wing for HTTP on both sides: the rules of caching, the server toward clients, the client
// toward origins, and what gateways tell each other. It must not know how routers choose their ways.
package web
