// Package echo has the shape of the parts of the framework that the fixtures use.
package echo

import "net/http"

type HandlerFunc func(Context) error

type Response struct{ http.ResponseWriter }

type Context interface {
	Request() *http.Request
	SetRequest(*http.Request)
	Response() *Response
	Param(string) string
	Bind(any) error
	JSON(int, any) error
	NoContent(int) error
}
