//go:build !linux

package node

func beingWritten(string) bool { return false }
