// Package xdp is the data plane on Linux: an XDP program, in the folder bpf,
// and the code that loads it, attaches it and writes its tables.
//
// [Open] runs it on the interfaces of the current network namespace, where it
// outlives the process until [Reset]. [OpenOffline] runs the same program on
// frames that the caller supplies, on a virtual clock.
package xdp

//go:generate go tool bpf2go -target bpfel bpf bpf/pipeline.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
