// Package popularity estimates how often objects are asked for, and sums the
// cluster's totals from gossip. It does no I/O and reads no clock: time is
// counted in intervals of the control loop.
package popularity

const (
	// Window is how many intervals a request counts as demand.
	Window = 12
	// smoothing is the weight of the latest interval in a rate, which so
	// halves in a little over three idle intervals.
	smoothing = 0.2

	// BurstMin requests or more are a burst, if they arrive burstFactor times as
	// fast as the rate would have them.
	BurstMin    = 6
	burstFactor = 4
)

// Smooth returns a decayed mean after one more interval with this sample.
func Smooth(mean, sample float64) float64 { return mean + smoothing*(sample-mean) }

// Rate is one object's popularity. The zero value has seen no request.
type Rate struct {
	decayed float64
	current uint32
	past    [Window]uint32
	// alarm is the count at which the running interval last was a burst.
	alarm uint32
}

// Inherit returns the Rate of an object that has steadily had this many
// requests in an interval. The number is a peer's, and may be anything.
func Inherit(perInterval float64) Rate {
	if !(perInterval > 0) {
		return Rate{}
	}
	r := Rate{decayed: min(perInterval, maxCount)}
	// Only the latest intervals are vouched for, lest a rumour outlive the demand.
	r.past[0] = uint32(min(perInterval/smoothing, maxCount))
	return r
}

// maxCount keeps sums of counts far from overflow.
const maxCount = 1 << 27

// Add counts requests in the running interval.
func (r *Rate) Add(requests uint32) { r.current = min(r.current+min(requests, maxCount), maxCount) }

// Burst reports whether the requests so far are a sudden crowd, given the
// share of the interval that has passed. It says so again at each doubling.
func (r *Rate) Burst(elapsed float64) bool {
	if r.current < max(BurstMin, 2*r.alarm) || float64(r.current) < burstFactor*r.decayed*min(elapsed, 1) {
		return false
	}
	r.alarm = r.current
	return true
}

// Advance ends the running interval.
func (r *Rate) Advance() {
	r.decayed = Smooth(r.decayed, float64(r.current))
	copy(r.past[1:], r.past[:])
	r.past[0], r.current, r.alarm = r.current, 0, 0
}

// PerInterval returns the decayed rate. In a burst it is at least what the
// running interval has brought.
func (r *Rate) PerInterval() float64 {
	if r.alarm > 0 {
		return max(r.decayed, float64(r.current))
	}
	return r.decayed
}

// Demand returns the requests of the last Window intervals and the running one.
func (r *Rate) Demand() int {
	demand := int(r.current)
	for _, count := range r.past {
		demand += int(count)
	}
	return demand
}
