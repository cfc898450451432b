package pgserver

// Piece is what a script is cut into.
type Piece = piece

// Split returns all the pieces of a script.
func Split(text string) (all []Piece) {
	for s := newSplitter(text); ; {
		next, more := s.next(false)
		if !more {
			return all
		}
		all = append(all, next)
	}
}
