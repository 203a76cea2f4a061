//go:build !linux

package main

import "log"

func main() { log.Fatal("the benchmark reads /proc, so it needs Linux") }
