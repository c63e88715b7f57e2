//go:build !unix

package listener

import "math"

func fileLimit() int64 { return math.MaxInt32 }
