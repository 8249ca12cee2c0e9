// Package diskfree tells how much room a filesystem has left.
package diskfree
