// Ingress finds the port of a frame and takes off its VLAN tag.
#pragma once

#include "ports.h"

// port_ids maps an interface and a VLAN, or zero, to a port.
struct port_key {
	u32 ifindex;
	u32 vlan;
};
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2 * MAX_PORTS);
	__type(key, struct port_key);
	__type(value, u32);
} port_ids SEC(".maps");

// port_hints spares most frames that lookup. It guesses the port from the low
// bits of the ifindex.
TABLE(port_hints, u64, MAX_PORTS);

INLINE u32 find_port(u32 ifindex, u32 vlan)
{
	const u64 *hint = at(&port_hints, ifindex % MAX_PORTS);
	if (hint) {
		u32 id = READ_ONCE(*hint);
		const struct port *port = at(&ports, id);
		if (port && port->ifindex == ifindex && port->vlan == vlan)
			return id;
	}
	struct port_key key = {ifindex, vlan};
	const u32 *id = bpf_map_lookup_elem(&port_ids, &key);
	return id ? *id : 0;
}

INLINE bool same_mac(const u8 *a, const u8 *b)
{
	const u16 *x = (const u16 *)a, *y = (const u16 *)b;
	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]));
}

// frame_length asks the kernel only if the first buffer may not be all of it.
INLINE u32 frame_length(struct xdp_md *ctx)
{
	const struct harness *h = harnessed();
	if (h && h->length)
		return h->length;
	u32 head = head_length(ctx);
	// These are the ethertype, and the first words of an IP header.
	const u16 *words = header(ctx, sizeof(struct macs), 8);
	if (words && words[0] == bpf_htons(ETH_P_IP) && ETH_HLEN + bpf_ntohs(words[2]) <= head)
		return head;
	if (words && words[0] == bpf_htons(ETH_P_IPV6) && ETH_HLEN + sizeof(struct ipv6hdr) + bpf_ntohs(words[3]) <= head)
		return head;
	return bpf_xdp_get_buff_len(ctx);
}

// admit counts a frame on the port where it came in.
INLINE int admit(struct xdp_md *ctx, struct packet *p, u32 port_id, const struct port *port)
{
	struct port_counters *counters = at(&port_counters, port_id);
	const struct ethhdr *eth = header(ctx, 0, ETH_HLEN);
	if (!counters || !eth)
		return XDP_DROP;
	p->in_port = port_id;
	p->ethertype = eth->h_proto;
	p->for_us = port_id == HOST_PORT || same_mac(eth->h_dest, port->mac);
	p->length = frame_length(ctx);
	p->tail = p->length - head_length(ctx);
	p->serial = counters->in_packets++;
	counters->in_octets += p->length + (p->in_vlan ? VLAN_HLEN : 0);
	return NEXT;
}

// from_host takes in the kernel's own packets, and opens envelopes.
GLOBAL int from_host(struct xdp_md *ctx, struct packet *p)
{
	const struct envelope *e = header(ctx, 0, sizeof(*e));
	if (!p || !e)
		return XDP_DROP;
	struct envelope opened = {.kind = ENVELOPE_INJECT, .port = HOST_PORT};
	if (e->ethertype == bpf_htons(ETH_P_ENVELOPE)) {
		opened = *e;
		if (bpf_xdp_adjust_head(ctx, sizeof(*e)))
			return XDP_DROP;
	}
	if (opened.kind == ENVELOPE_TRANSMIT)
		return bpf_redirect(opened.ifindex, 0);
	if (opened.kind == ENVELOPE_FLOOD)
		return flood(ctx, p);
	const struct port *port = at(&ports, opened.port);
	return port ? admit(ctx, p, opened.port, port) : XDP_DROP;
}

// from_port takes in a frame from the wire. What belongs to no port, such as an
// unknown VLAN, is the kernel's.
INLINE int from_port(struct xdp_md *ctx, struct packet *p, u32 ifindex)
{
	const struct ethhdr *eth = header(ctx, 0, ETH_HLEN);
	if (!eth)
		return XDP_DROP;
	bool tagged = eth->h_proto == bpf_htons(ETH_P_8021Q);
	if (tagged) {
		const u16 *control = header(ctx, ETH_HLEN, VLAN_HLEN);
		if (!control)
			return XDP_DROP;
		p->in_vlan = bpf_ntohs(*control) & 0xfff;
	}
	u32 port_id = find_port(ifindex, p->in_vlan);
	const struct port *port = at(&ports, port_id);
	if (!port_id || !port)
		return XDP_PASS;
	if (tagged && !resize_header(ctx, -VLAN_HLEN))
		return XDP_DROP;
	p->in_flags = port->flags;
	return admit(ctx, p, port_id, port);
}

INLINE int ingress(struct xdp_md *ctx, struct packet *p)
{
	const struct settings *s = at(&settings, 0);
	if (!s)
		return XDP_ABORTED;
	p->seed = s->seed;
	p->features = s->features;
	p->any_diverted = s->diverted_links;
	const struct harness *h = harnessed();
	u32 ifindex = READ_ONCE(ctx->ingress_ifindex);
	if (h)
		ifindex = h->ifindex;
	return ifindex == s->host_in ? from_host(ctx, p) : from_port(ctx, p, ifindex);
}
