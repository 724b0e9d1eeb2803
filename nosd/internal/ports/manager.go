// Package ports keeps the kernel's interfaces as the configuration wants them.
package ports
