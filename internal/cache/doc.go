// Package cache is a wing that holds bytes: blobs as they fill, the memory and disk that keep them, and the rules of
// eviction. It must not know what the bytes mean, or how they travel.
package cache
