// Package base is a wing that holds helpers that know nothing of caching, such as buffers, units and file readers.
// They import nothing else of IECDN.
package base
