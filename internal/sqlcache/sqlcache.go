// Package sqlcache keeps the text of generated statements, and changes it when a migration outdates it.
package sqlcache

import "sync"

// The bounds of one Cache.
const (
	maxTexts     = 256
	maxTextBytes = 16 << 10
)

// Cache holds texts by their shape, which is all that a text depends on.
// The zero value is ready to use, from any goroutine.
type Cache[Shape comparable] struct {
	mu    sync.RWMutex
	texts map[Shape]string
}

// Get returns the text of shape, from build if it is not kept.
func (c *Cache[Shape]) Get(shape Shape, build func(Shape) string) string {
	c.mu.RLock()
	text, ok := c.texts[shape]
	c.mu.RUnlock()
	if ok {
		return text
	}
	if text = build(shape); len(text) > maxTextBytes {
		return text
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.texts == nil || len(c.texts) == maxTexts {
		c.texts = make(map[Shape]string)
	}
	c.texts[shape] = text
	return text
}
