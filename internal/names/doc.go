// Package names is a wing that knows who holds what, and what is purged: the NRS, its clients and its log.
// It never sees content.
package names
