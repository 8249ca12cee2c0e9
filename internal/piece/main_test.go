package piece_test

import (
	"testing"

	"go.uber.org/goleak"
)

// These tests run whole nodes, which must leave no goroutine behind.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
