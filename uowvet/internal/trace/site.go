package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// onStack returns f, or the nearest of its callers that has not returned.
func (f *frame) onStack() *frame {
	for f != nil && f.returned {
		f = f.caller
	}
	return f
}

// stackFrom lists the frames from first to the top.
func (r *run) stackFrom(first *frame) []*frame {
	var frames []*frame
	for f := r.top; f != first.caller; f = f.caller {
		frames = append(frames, f)
	}
	slices.Reverse(frames)
	return frames
}

// site returns the frame that a person would call the body of tx: the function that
// began it or, if that is a wrapper, the callback that it was given from furthest out.
func (r *run) site(tx *transaction) *frame {
	site := tx.opener.onStack()
	frames, from := r.stackFrom(site), site.depth
	if tx.lent {
		from++
	}
	for _, f := range frames[1:] {
		switch {
		case f.via == nil:
			if site.fn.Synthetic && f.caller == site {
				site = f
			}
		case f.via.maker == nil:
			// A stored function is a body only if it is what the library was asked to run.
			if tx.lent && f.caller == tx.opener {
				site = f
			}
		case f.via.maker.onStack().depth < from:
			site, from = f, f.via.maker.onStack().depth
		case f.fn.Literal && f.via.maker == site && f.via.tx == tx:
			site = f // written within the body
		}
	}
	return site
}

func (r *run) report(tx *transaction, finding Finding) {
	site := r.site(tx)
	// For a callback from a package that is not being checked, blame the line that passed it.
	for !r.own[site.fn.Package] || site.fn.Synthetic {
		if site.fn.Synthetic || site.via == nil && site.caller != nil && site.caller.fn.Synthetic {
			site = site.caller
		} else if site.via != nil {
			site = site.via.maker.onStack()
		} else {
			return
		}
		if site == nil {
			return
		}
	}
	for _, f := range r.stackFrom(site) {
		if !f.fn.Synthetic {
			finding.Chain = append(finding.Chain, wiring.Step{Func: f.fn, At: f.at})
		}
	}
	mistake := r.lastGiven(site)
	finding.mistake = wiring.Step{Func: mistake.fn, At: mistake.at}
	finding.Began, finding.Param, finding.conditional = beginning(tx, site), tx.param, tx.facts != nil
	r.findings = append(r.findings, finding)
}

// lastGiven returns the project's innermost frame, from site on, that was given the transaction.
func (r *run) lastGiven(site *frame) *frame {
	f := r.top
	for f != site && (!f.given || f.fn.Foreign || f.fn.Synthetic) {
		f = f.caller
	}
	return f
}

// beginning gives the line that a person would say began tx: one of site's, or the one that site was passed in.
func beginning(tx *transaction, site *frame) wiring.Step {
	f := site
	for f.caller != nil && (tx.began(f) == nil || f.fn.Foreign || f.fn.Synthetic) {
		if f.via != nil && f.via.maker != nil {
			f = f.via.maker
		} else {
			f = f.caller
		}
	}
	return wiring.Step{Func: f.fn, At: tx.began(f)}
}

// slow reports slow work, unless it is how another module runs the transaction's own statements,
// as when an ORM backs off. Nobody could move that out of the transaction.
func (r *run) slow(callee *ir.Callee) {
	tx := r.state.innermost()
	for f := r.top; f != nil && f.fn.Foreign; f = f.caller {
		if f.given || callee.Work == library.Sleep {
			return
		}
	}
	if tx != nil {
		r.report(tx, Finding{Kind: SlowWork, Work: callee.Work, Last: callee.Label})
	}
}
