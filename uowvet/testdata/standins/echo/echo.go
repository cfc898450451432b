// Package echo stands in for the real one, with a few of its signatures.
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
