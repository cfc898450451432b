// Package props is a container. It imports no database library, so it is not read.
package props

type Map map[string]any

func With(m Map, key string, value any) Map {
	copied := Map{key: value}
	for k, v := range m {
		if k != key {
			copied[k] = v
		}
	}
	return copied
}

func Get(m Map, key string) any { return m[key] }

var owned = map[any]any{}

func Of(owner any) any { return owned[owner] }

func New[T any]() *T { return new(T) }
