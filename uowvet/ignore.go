package uowvet

import (
	"go/ast"
	"go/token"
	"strings"

	"golang.org/x/tools/go/analysis"
)

const (
	directive = "//uowvet:ignore"
	// categoryIgnore is the category of a report about a directive.
	categoryIgnore = "ignore"
)

type line struct {
	file   string
	number int
}

func (s *subject) lineOf(pos token.Pos) line {
	position := s.fset.Position(pos)
	return line{position.Filename, position.Line}
}

// readDirectives notes the lines to ignore: a directive's own or, if it stands alone, the next.
func (s *subject) readDirectives(file *ast.File) {
	for _, group := range file.Comments {
		for _, comment := range group.List {
			words := strings.Fields(comment.Text)
			if words[0] != directive {
				continue
			}
			if len(words) == 1 {
				s.diagnostics = append(s.diagnostics, analysis.Diagnostic{
					Pos:      comment.Pos(),
					Category: categoryIgnore,
					Message:  directive + " needs a reason: say after it why this line is safe",
				})
				continue
			}
			target := s.lineOf(comment.Pos())
			if !s.hasCode(file, target) {
				target = s.lineOf(group.End())
				target.number++
			}
			s.ignored[target] = true
		}
	}
}

func (s *subject) hasCode(file *ast.File, target line) bool {
	for node := range ast.Preorder(file) {
		switch node.(type) {
		case *ast.CommentGroup, *ast.Comment:
		default:
			if s.lineOf(node.Pos()) == target || s.lineOf(node.End()) == target {
				return true
			}
		}
	}
	return false
}
