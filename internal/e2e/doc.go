// Package e2e tests and benchmarks the built ams binary over real sockets.
package e2e
