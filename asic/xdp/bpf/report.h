// What the program tells the daemon: events, and packets that need its help.
#pragma once

#include "ip.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} events SEC(".maps");

// raise_event sends the daemon a struct whose first field, a u32, is its kind.
// It returns false if the daemon is too far behind.
INLINE bool raise_event(void *event, u32 size)
{
	return !bpf_ringbuf_output(&events, event, size, 0);
}

// Exceptions have their own ring, so that a flood of them costs no event.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} exceptions SEC(".maps");

enum exception_kind {
	EXCEPTION_TTL,
	EXCEPTION_NO_ROUTE,
	EXCEPTION_TOO_BIG,
	// The packet is too big, and may be cut up. It is ready to leave.
	EXCEPTION_FRAGMENT,
	EXCEPTION_KINDS,
};
EXPORT(enum, exception_kind);

// An exception is followed by the packet, or by as much as ICMP can quote.
struct exception {
	u32 kind;
	u16 port;
	u16 mtu;
};
EXPORT(struct, exception);

#define MAX_QUOTE 1280

struct scratch {
	struct exception exception;
	u8 packet[MAX_PACKET];
};
PER_CPU(scratch, struct scratch, 1);

// Each processor may raise ERROR_BURST exceptions of a kind in an ERROR_PERIOD.
#define ERROR_PERIOD (100 * MILLISECOND)
#define ERROR_BURST 100

struct error_budget {
	u64 since;
	u64 spent;
};
PER_CPU(error_budgets, struct error_budget, EXCEPTION_KINDS);

INLINE bool may_send_error(u32 kind)
{
	struct error_budget *budget = at(&error_budgets, kind);
	if (!budget)
		return false;
	u64 t = now();
	if (t - budget->since >= ERROR_PERIOD)
		*budget = (struct error_budget){.since = t};
	return budget->spent++ < ERROR_BURST;
}

// raise_exception copies an IP packet to the daemon, within the rate limit.
GLOBAL int raise_exception(struct xdp_md *ctx, struct packet *p, u32 kind, u32 mtu)
{
	struct scratch *s = at(&scratch, 0);
	if (!p || !s || (kind != EXCEPTION_FRAGMENT && !may_send_error(kind)))
		return false;
	if (offline)
		return true;
	u64 size = p->ip_length;
	if (kind != EXCEPTION_FRAGMENT && size > MAX_QUOTE)
		size = MAX_QUOTE;
	// The barrier makes the verifier see the bounds on the register that is used.
	barrier_var(size);
	if (size < 1 || size > MAX_PACKET || bpf_xdp_load_bytes(ctx, ETH_HLEN, s->packet, size))
		return false;
	s->exception = (struct exception){.kind = kind, .port = p->in_port, .mtu = mtu};
	return !bpf_ringbuf_output(&exceptions, s, sizeof(s->exception) + size, 0);
}

// except ends the way of a packet that only the daemon can answer or forward.
INLINE int except(struct xdp_md *ctx, struct packet *p, u32 kind, u32 mtu)
{
	if (!raise_exception(ctx, p, kind, mtu))
		return drop(p, DROP_RATE_LIMIT);
	count_punt(p);
	return XDP_DROP;
}
