// Package ops is a wing for what operators touch, and the wiring: configs, logs, the admin port and whole
// nodes. It decides nothing about caching.
package ops
