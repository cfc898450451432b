package wireproxy

import (
	"slices"
	"testing"
)

func TestAnswersEndWhereverTheStreamIsSplit(t *testing.T) {
	const ready = "Z\x00\x00\x00\x05I"
	// An empty message, then a row whose body looks like the end of an answer.
	stream := []byte("1\x00\x00\x00\x04" + "D\x00\x00\x00\x0a" + ready + ready + ready)
	for size := 1; size <= len(stream); size++ {
		var scanner answerScanner
		var ends []int
		offset := 0
		for piece := range slices.Chunk(stream, size) {
			for len(piece) > 0 {
				n, ended := scanner.next(piece)
				piece, offset = piece[n:], offset+n
				if ended {
					ends = append(ends, offset)
				}
			}
		}
		if !slices.Equal(ends, []int{22, 28}) {
			t.Errorf("in pieces of %d: answers end at %v", size, ends)
		}
	}
}
