package locks

import (
	"cmp"
	"sync"
)

// Registry remembers how each table was first declared. The zero value is ready to use.
type Registry struct {
	mu     sync.RWMutex
	tables map[[2]string]*Table
}

// Admit refuses a plan that declares a table otherwise than an earlier plan did.
func (r *Registry) Admit(plan Plan) error {
	for i := range plan {
		if t := plan[i].table; t != advisory {
			if err := agree(r.first(t), t); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Registry) first(t *Table) *Table {
	id := [2]string{cmp.Or(t.schema, "public"), t.name}
	r.mu.RLock()
	first := r.tables[id]
	r.mu.RUnlock()
	if first != nil {
		return first
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.tables == nil {
		r.tables = make(map[[2]string]*Table)
	}
	r.tables[id] = cmp.Or(r.tables[id], t)
	return r.tables[id]
}
