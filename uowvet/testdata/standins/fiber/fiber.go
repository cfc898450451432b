// Package fiber has the shape of the parts of the framework that the fixtures use.
package fiber

type Ctx struct{}

func (*Ctx) Next() error                     { return nil }
func (*Ctx) BodyParser(any) error            { return nil }
func (*Ctx) JSON(any, ...string) error       { return nil }
func (c *Ctx) Status(int) *Ctx               { return c }
func (*Ctx) Write([]byte) (int, error)       { return 0, nil }
func (*Ctx) WriteString(string) (int, error) { return 0, nil }
