package store

// spareDivisor sets the share of a full store that spare copies keep. Beyond
// it they give way to the cluster's only copies, so that capacity adds up.
const spareDivisor = 16

// Usage is what is held in one role.
type Usage struct{ Objects, Bytes int64 }

// tally is what is held in each role.
type tally [roleCount]Usage

// count adds an object of this size with sign 1, and takes it away with -1.
func (t *tally) count(role Role, sign, bytes int64) {
	t[role].Objects += sign
	t[role].Bytes += sign * bytes
}

// bytes returns the sizes of the spare copies and of the others.
func (t *tally) bytes() (spare, only int64) {
	for role := range roleCount {
		if role.spare() {
			spare += t[role].Bytes
		} else {
			only += t[role].Bytes
		}
	}
	return spare, only
}

func (t *tally) spareGoesFirst(capacity int64) bool {
	spare, only := t.bytes()
	return spare > capacity/spareDivisor || only == 0
}
