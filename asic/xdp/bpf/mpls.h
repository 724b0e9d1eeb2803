// The hooks of tunnels and meters, which run while FEATURE_MPLS is set.
// asic.Tunnels defines what they do.
#pragma once

#include "core.h"
#include "egress.h"
#include "stage1.h"
#include "stage2.h"

// A label stack entry (RFC 3032), in host order.
#define MPLS_HLEN 4
#define MPLS_LABEL_SHIFT 12
#define MPLS_CLASS_SHIFT 9
#define MPLS_BOTTOM (1 << 8)
#define MPLS_TTL 0xff

enum mpls_drop { DROP_UNKNOWN_LABEL = MPLS_BASE, DROP_LABEL_EXPIRED, DROP_OVER_RATE };
EXPORT(enum, mpls_drop);

// The values are those of asic.LabelAction.
enum label_action { LABEL_PUSH = 1, LABEL_SWAP, LABEL_POP };

struct label {
	u8 mac[ETH_ALEN];
	u16 port;
	u32 out;
	u32 action;
};

struct traffic {
	u64 packets, octets;
};

// Without preallocation a router that has no tunnels pays nothing for these,
// and an entry that is replaced stays whole for the packets that hold it.
#define LABEL_MAP(name, kind, value_type)             \
	struct {                                      \
		__uint(type, kind);                   \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, 1 << 16);         \
		__type(key, u32);                     \
		__type(value, value_type);            \
	} name SEC(".maps")
LABEL_MAP(labels, BPF_MAP_TYPE_HASH, struct label);
LABEL_MAP(label_traffic, BPF_MAP_TYPE_PERCPU_HASH, struct traffic);

// Meters count time in ticks, since a small packet of a fast flow is worth
// less than a nanosecond. Ticks wrap, so only their differences mean anything.
enum meter_clock { TICKS_PER_NANOSECOND = 256 };
EXPORT(enum, meter_clock);
#define TICKS_PER_SECOND (1000 * MILLISECOND * TICKS_PER_NANOSECOND)

// A meter is a token bucket kept as one word, the time at which it will be full
// again, so that processors share it without a lock.
struct meter {
	u64 full_at;
	// rate is in bits a second, and depth is how long it takes to fill the bucket.
	u64 rate;
	u64 depth;
	u32 burst;
	u8 traffic_class;
	bool exists;
	struct traffic dropped;
} __attribute__((aligned(64)));
TABLE(meters, struct meter, 1 << 12);

INLINE bool conforms(struct meter *m, u64 octets)
{
	u64 rate = READ_ONCE(m->rate);
	if (!rate)
		return false;
	u64 t = now() * TICKS_PER_NANOSECOND, cost = octets * 8 * TICKS_PER_SECOND / rate;
	u64 full_at = READ_ONCE(m->full_at), spent = full_at - t;
	// Beyond this, spent is negative: the bucket is full. The margin is for
	// processors that read the clock after this one and got here first.
	bool full = spent > 2 * m->depth + TICKS_PER_SECOND;
	if ((full ? 0 : spent) + cost > m->depth)
		return false;
	if (!full || __sync_val_compare_and_swap(&m->full_at, full_at, t + cost) != full_at)
		__sync_fetch_and_add(&m->full_at, cost);
	return true;
}

INLINE void count_label(u32 label, u32 octets)
{
	struct traffic *traffic = at(&label_traffic, label);
	if (traffic) {
		traffic->packets++;
		traffic->octets += octets;
	}
}

INLINE int pop_label(struct xdp_md *ctx, struct packet *p)
{
	const u8 *version = header(ctx, ETH_HLEN + MPLS_HLEN, 1);
	if (!version || (*version >> 4 != 4 && *version >> 4 != 6))
		return drop(p, DROP_MALFORMED);
	p->ethertype = bpf_htons(*version >> 4 == 4 ? ETH_P_IP : ETH_P_IPV6);
	struct ethhdr *eth = resize_header(ctx, -MPLS_HLEN);
	if (!eth)
		return drop(p, DROP_MALFORMED);
	eth->h_proto = p->ethertype;
	p->length -= MPLS_HLEN;
	return NEXT;
}

// show_to_fancy gives a frame in transit the FANcY entry of the packet inside,
// or else FANcY could not see a link that carries only tunnels lose packets. A
// destination without a route here is an entry of its own.
GLOBAL int show_to_fancy(struct xdp_md *ctx, struct packet *p)
{
	const struct iphdr *ip = header(ctx, ETH_HLEN + MPLS_HLEN, sizeof(*ip));
	const struct ipv6hdr *ip6 = header(ctx, ETH_HLEN + MPLS_HLEN, sizeof(*ip6));
	if (!p)
		return false;
	if (ip && ip->version == 4) {
		p->dst[0] = ip->daddr;
	} else if (ip6 && ip6->version == 6) {
		p->family = IPV6;
		__builtin_memcpy(p->dst, &ip6->daddr, sizeof(p->dst));
	} else {
		return false;
	}
	if (!stage1(p)) {
		p->tag = 1; // Any tag has the frame counted.
		p->prefix_length = p->family == IPV4 ? 32 : 128;
	}
	return true;
}

// mpls_ingress sees a labelled frame that is addressed to the port. It forwards
// it, or pops the label and returns NEXT.
INLINE int mpls_ingress(struct xdp_md *ctx, struct packet *p)
{
	if (!core_neighbor(p->in_port))
		return drop(p, DROP_NOT_CORE);
	__be32 *top = header(ctx, ETH_HLEN, MPLS_HLEN);
	if (!top)
		return drop(p, DROP_MALFORMED);
	u32 entry = bpf_ntohl(*top), in = entry >> MPLS_LABEL_SHIFT;
	const struct label *label = at(&labels, in);
	if (!label || label->action == LABEL_PUSH || !(entry & MPLS_BOTTOM))
		return drop(p, DROP_UNKNOWN_LABEL);
	if ((entry & MPLS_TTL) <= (label->action == LABEL_SWAP))
		return drop(p, DROP_LABEL_EXPIRED);
	count_label(in, p->length - ETH_HLEN - MPLS_HLEN);
	if (label->action == LABEL_POP)
		return pop_label(ctx, p);

	const struct port *port = at(&ports, label->port);
	if (!port || p->length - ETH_HLEN > port->mtu)
		return drop(p, DROP_TRANSMIT);
	*top = bpf_htonl(label->out << MPLS_LABEL_SHIFT | ((entry & ((1 << MPLS_LABEL_SHIFT) - 1)) - 1));
	__builtin_memcpy(p->hop.mac, label->mac, ETH_ALEN);
	p->hop.port = label->port;
	if (p->features & FEATURE_FANCY)
		show_to_fancy(ctx, p);
	return forward(ctx, p);
}

// mpls_egress sees an IP packet that has a p->meter or a p->hop.label. Its TTL
// is decremented, and it fits the port's MTU with the label.
GLOBAL int mpls_egress(struct xdp_md *ctx, struct packet *p)
{
	struct meter *meter = p ? at(&meters, p->meter) : 0;
	if (!meter)
		return XDP_ABORTED;
	// The router's own packets are not policed: they may be its BGP sessions.
	if (meter->burst && p->in_port != HOST_PORT && !conforms(meter, p->ip_length)) {
		__sync_fetch_and_add(&meter->dropped.packets, 1);
		__sync_fetch_and_add(&meter->dropped.octets, p->ip_length);
		return drop(p, DROP_OVER_RATE);
	}
	if (!p->hop.label)
		return NEXT;
	struct ethhdr *eth;
	if (!resize_header(ctx, MPLS_HLEN) || !(eth = header(ctx, 0, ETH_HLEN + MPLS_HLEN)))
		return drop(p, DROP_TRANSMIT);
	eth->h_proto = p->ethertype = bpf_htons(ETH_P_MPLS_UC);
	*(__be32 *)(eth + 1) =
		bpf_htonl(p->hop.label << MPLS_LABEL_SHIFT | meter->traffic_class << MPLS_CLASS_SHIFT | MPLS_BOTTOM | MPLS_TTL);
	count_label(p->hop.label, p->ip_length);
	return NEXT;
}
