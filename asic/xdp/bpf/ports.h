// Ports and their counters, and the ways for a frame to end: dropped, handed to
// the kernel, transmitted or flooded.
#pragma once

#include "base.h"

enum port_flag {
	// The program runs in the driver for frames that come in here.
	PORT_NATIVE = 1 << 0,
	// The port cannot send what a driver redirects to it. See relay.
	PORT_RELAYED = 1 << 1,
	// Senders may have left their checksums for hardware that is not there.
	PORT_PARTIAL_CHECKSUMS = 1 << 2,
};
EXPORT(enum, port_flag);

struct port {
	u8 mac[ETH_ALEN];
	u16 vlan;
	// ifindex is that of the physical interface; zero if there is no port.
	u32 ifindex;
	u16 mtu;
	u16 flags;
} __attribute__((aligned(8)));
TABLE(ports, struct port, MAX_PORTS);

enum drop_reason {
	DROP_MALFORMED = 1,
	DROP_BAD_CHECKSUM,
	DROP_MARTIAN,
	DROP_NO_ROUTE,
	DROP_DISCARD,
	DROP_NO_NEXT_HOP,
	DROP_TRANSMIT,
	DROP_RATE_LIMIT,
};
EXPORT(enum, drop_reason);

struct port_counters {
	u64 in_packets, in_octets;
	u64 out_packets, out_octets;
	u64 punted;
	u64 drops[MAX_DROP_REASONS];
};
PER_CPU(port_counters, struct port_counters, MAX_PORTS);

INLINE int drop(const struct packet *p, u32 reason)
{
	struct port_counters *counters = at(&port_counters, p->in_port);
	if (counters && reason < MAX_DROP_REASONS)
		counters->drops[reason]++;
	TRACE(drop_reason, reason);
	return XDP_DROP;
}

struct macs {
	u8 dst[ETH_ALEN], src[ETH_ALEN];
} __attribute__((aligned(2)));

// resize_header makes room for delta bytes between the MAC addresses and the
// ethertype or, if delta is negative, removes as many from there. It returns
// the Ethernet header, or null.
INLINE struct ethhdr *resize_header(struct xdp_md *ctx, int delta)
{
	struct macs *macs = header(ctx, 0, ETH_HLEN);
	if (!macs)
		return 0;
	struct macs saved = *macs;
	if (bpf_xdp_adjust_head(ctx, -delta) || !(macs = header(ctx, 0, ETH_HLEN)))
		return 0;
	*macs = saved;
	return (struct ethhdr *)macs;
}

#define VLAN_HLEN 4

GLOBAL int push_vlan(struct xdp_md *ctx, u32 vlan)
{
	u16 *tag;
	if (!resize_header(ctx, VLAN_HLEN) || !(tag = header(ctx, sizeof(struct macs), VLAN_HLEN)))
		return false;
	tag[0] = bpf_htons(ETH_P_8021Q);
	tag[1] = bpf_htons(vlan);
	return true;
}

INLINE void count_punt(const struct packet *p)
{
	struct port_counters *counters = at(&port_counters, p->in_port);
	if (counters)
		counters->punted++;
	TRACE(punted, true);
}

// punt hands the frame to the kernel, on the port where it came in.
GLOBAL int punt(struct xdp_md *ctx, struct packet *p)
{
	if (!p)
		return XDP_ABORTED;
	// The kernel has already found that it cannot deliver its own packet.
	if (p->in_port == HOST_PORT)
		return drop(p, DROP_NO_ROUTE);
	if (p->in_vlan && !push_vlan(ctx, p->in_vlan))
		return drop(p, DROP_TRANSMIT);
	count_punt(p);
	return XDP_PASS;
}

// An envelope is put in front of a whole frame that crosses the host link.
enum envelope_kind {
	// The frame is to be treated as if it had come in on port.
	ENVELOPE_INJECT = 1,
	// The frame is complete, and leaves by the interface ifindex.
	ENVELOPE_TRANSMIT,
	// The frame is complete, and leaves by every interface in flood_ports.
	ENVELOPE_FLOOD,
};
EXPORT(enum, envelope_kind);

// ETH_P_ENVELOPE is IEEE's second local experimental ethertype. It is never on
// a wire, and means nothing on any port.
#define ETH_P_ENVELOPE 0x88b6

struct envelope {
	u32 kind;
	u32 ifindex;
	u32 port;
	// ethertype lies where an Ethernet header has it.
	u16 ethertype;
	u16 unused;
};
EXPORT(struct, envelope);

// relay gets a frame from a driver's XDP to an interface that cannot take it
// from there. It sends it over the host link, where the program runs in the
// kernel's generic mode, and can redirect to anything.
GLOBAL int relay(struct xdp_md *ctx, u32 kind, u32 ifindex)
{
	const struct settings *s = at(&settings, 0);
	struct envelope *e;
	if (!s || bpf_xdp_adjust_head(ctx, -(int)sizeof(*e)) || !(e = header(ctx, 0, sizeof(*e))))
		return XDP_DROP;
	*e = (struct envelope){.kind = kind, .ifindex = ifindex, .ethertype = bpf_htons(ETH_P_ENVELOPE)};
	return bpf_redirect(s->host_out, 0);
}

// transmit sends the frame out of a port as it is, but for the port's VLAN tag.
INLINE int transmit(struct xdp_md *ctx, struct packet *p, u32 port_id)
{
	const struct port *port = at(&ports, port_id);
	struct port_counters *counters = at(&port_counters, port_id);
	if (!port || !counters || !port->ifindex || (port->vlan && !push_vlan(ctx, port->vlan)))
		return drop(p, DROP_TRANSMIT);
	counters->out_packets++;
	counters->out_octets += head_length(ctx) + p->tail;
	TRACE(out_port, port_id);
	if (port->flags & PORT_RELAYED && p->in_flags & PORT_NATIVE)
		return relay(ctx, ENVELOPE_TRANSMIT, port->ifindex);
	return bpf_redirect(port->ifindex, 0);
}

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__uint(max_entries, MAX_PORTS);
	__type(key, u32);
	__type(value, u32);
} flood_ports SEC(".maps");

// flood sends a copy of the frame, as it is, out of each of the ports that the
// daemon has chosen. That includes the one where it came in.
INLINE int flood(struct xdp_md *ctx, const struct packet *p)
{
	const struct settings *s = at(&settings, 0);
	TRACE(flooded, true);
	if (s && s->relayed_ports && p->in_flags & PORT_NATIVE)
		return relay(ctx, ENVELOPE_FLOOD, 0);
	return bpf_redirect_map(&flood_ports, 0, BPF_F_BROADCAST);
}
