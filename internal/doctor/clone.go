package doctor

import "github.com/pcache/pcache/internal/node"

func (e *exam) checkClonedCA() []Finding {
	path, cloned := node.ClonedCA(e.Node.Dir)
	if !cloned {
		return nil
	}
	return []Finding{warn("this folder was cloned, so other machines may share its CA's key").
		mend("for a CA of its own, delete %s, restart the node, and have its clients trust the new one", path).of("folder")}
}
