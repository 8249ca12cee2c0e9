// Package squareroot reruns Cohen and Shenker's "Replication Strategies in
// Unstructured Peer-to-Peer Networks" (SIGCOMM 2002) as a simulation.
//
// A strategy says what share of all storage each item gets, and is measured on
// a fixed network. An algorithm tries to reach such shares from what one
// searcher sees, and is measured on a network whose copies come and go.
package squareroot

import (
	"math/rand/v2"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

// Paper runs every experiment.
func Paper(s study.Settings) report.Report {
	r := report.Report{
		Title: "Replication strategies in unstructured peer-to-peer networks",
		Method: "A simulation of Cohen and Shenker's model. There are m items, and a node stores ρ copies. " +
			"A search looks in the stores of nodes drawn at random until it finds the item, and its size is the number drawn. " +
			"Solid lines are counted probes, as the mean and standard deviation over seeds. Dashed lines are formulas.",
	}
	for _, experiment := range []struct {
		name string
		run  func(study.Settings, *report.Report)
	}{
		{"expected search size", expectedSearchSize},
		{"between uniform and proportional", between},
		{"gain by skew", gainBySkew},
		{"web requests", webRequests},
		{"lower bound", lowerBound},
		{"upper bound", upperBound},
		{"convergence", convergence},
		{"allocation reached", allocationReached},
		{"permanent and transient copies", hybrid},
	} {
		s.Begin(experiment.name)
		experiment.run(s, &r)
	}
	return r
}

func newRandom(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }
