package ttlcache

import (
	"strconv"
	"testing"
	"time"
)

func TestStaysBounded(t *testing.T) {
	c := New[int](640)
	for i := range 20_000 {
		c.Put(strconv.Itoa(i), i, time.Hour)
	}
	held := 0
	for _, shard := range c.shards {
		held += shard.ItemCount()
	}
	if last, ok := c.Get("19999"); held > 640 || !ok || last != 19999 {
		t.Fatalf("%d entries, the last is %d", held, last)
	}
	c.Put("19999", 1, 0)
	if _, ok := c.Get("19999"); ok {
		t.Fatal("a ttl of zero kept the value")
	}
}
