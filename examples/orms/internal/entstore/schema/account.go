// Package schema describes the accounts to ent.
package schema

import (
	"entgo.io/ent"
	"entgo.io/ent/schema/field"
)

// Account is a row of accounts.
type Account struct{ ent.Schema }

// Fields lists its columns.
func (Account) Fields() []ent.Field {
	return []ent.Field{field.Int64("id"), field.Int64("balance")}
}
