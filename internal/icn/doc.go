// Package icn is a wing that moves interests and data: faces and link state, routes, forwarding and its strategies.
// It must not know HTTP, and has no content key.
package icn
