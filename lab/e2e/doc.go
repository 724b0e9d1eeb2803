// Package e2e tests the nosd program as a whole, with real packets and real
// neighbors. It has no code but its tests.
package e2e
