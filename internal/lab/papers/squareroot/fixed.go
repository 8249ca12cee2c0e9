package squareroot

// fixedNumber makes as many copies after any search, which leads to Proportional.
// The number sets only how much is stored, and a small one seldom hits a node twice.
var fixedNumber = algorithm{"Fixed number", func(int) rule {
	return func(search) float64 { return 4 }
}}
