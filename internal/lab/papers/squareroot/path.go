package squareroot

// pathReplication makes a copy for each probe. Copies then grow with rate × size
// while size falls with copies, and the two balance at the rate's square root.
var pathReplication = algorithm{"Path replication", func(int) rule { return search.size }}
