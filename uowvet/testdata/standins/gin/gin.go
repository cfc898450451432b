// Package gin has the shape of the parts of the framework that the fixtures use.
package gin

import "net/http"

type HandlerFunc func(*Context)

type ResponseWriter interface {
	http.ResponseWriter
	Status() int
	Written() bool
}

type Context struct {
	Request *http.Request
	Writer  ResponseWriter
}

func (*Context) Next()                            {}
func (*Context) Param(string) string              { return "" }
func (*Context) Set(any, any)                     {}
func (*Context) Header(string, string)            {}
func (*Context) Status(int)                       {}
func (*Context) JSON(int, any)                    {}
func (*Context) AbortWithStatus(int)              {}
func (*Context) ShouldBindJSON(any) error         { return nil }
func (*Context) ShouldBindQuery(any) error        { return nil }
func (*Context) ShouldBindBodyWithJSON(any) error { return nil }
