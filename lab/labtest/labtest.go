// Package labtest gives tests a lab, and the programs to run in it.
package labtest

import (
	"testing"

	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

// New returns an empty lab that ends with the test. Without root the test is
// skipped. Labs are independent, so their tests may run in parallel.
func New(t testing.TB) *lab.Lab {
	t.Helper()
	testenv.Root(t)
	return lab.New(t)
}
