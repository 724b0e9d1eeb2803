// A sender on a veth leaves its TCP and UDP checksums for the hardware to
// finish. The note that says so is lost when a driver's XDP redirects the
// frame, and the receiver would drop it.
#pragma once

#include "report.h"

#define TCP_CHECKSUM_OFFSET 16
#define UDP_CHECKSUM_OFFSET 6

// CHECKSUM_STEP is the most that bpf_csum_diff takes before Linux 6.13.
#define CHECKSUM_STEP 512

INLINE u16 pseudo_header_sum(struct xdp_md *ctx, const struct packet *p)
{
	u64 sum = bpf_htons(p->protocol) + bpf_htons(p->ip_length - p->l4_offset);
	if (p->family == IPV4) {
		const struct iphdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
		return ip ? fold(sum + ip->saddr + ip->daddr) : 0;
	}
	const struct ipv6hdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
	if (!ip)
		return 0;
#pragma unroll
	for (int i = 0; i < 4; i++)
		sum += (u64)ip->saddr.in6_u.u6_addr32[i] + p->dst[i];
	return fold(sum);
}

// sum_bytes returns the ones' complement sum of part of the frame.
GLOBAL u32 sum_bytes(struct xdp_md *ctx, u32 offset, u64 size)
{
	struct scratch *s = at(&scratch, 0);
	if (!s || size < 1 || size > MAX_PACKET - CHECKSUM_STEP)
		return 0;
	__builtin_memset(s->packet + size, 0, 4);
	if (bpf_xdp_load_bytes(ctx, offset, s->packet, size))
		return 0;
	u32 sum = 0;
	for (u64 done = 0; done < MAX_PACKET - CHECKSUM_STEP && done < size; done += CHECKSUM_STEP) {
		u64 step = (size - done + 3) & ~3;
		barrier_var(step);
		if (step > CHECKSUM_STEP)
			step = CHECKSUM_STEP;
		sum = bpf_csum_diff(0, 0, (void *)s->packet + done, step, sum);
	}
	return fold(sum);
}

// transport_checksum returns the checksum field of TCP or UDP, or null.
INLINE u16 *transport_checksum(struct xdp_md *ctx, const struct packet *p)
{
	u16 *words;
	if (p->protocol == IPPROTO_TCP && (words = transport(ctx, p, TCP_CHECKSUM_OFFSET + 2)))
		return words + TCP_CHECKSUM_OFFSET / 2;
	if (p->protocol == IPPROTO_UDP && (words = transport(ctx, p, UDP_CHECKSUM_OFFSET + 2)))
		return words + UDP_CHECKSUM_OFFSET / 2;
	return 0;
}

// looks_unfinished tells whether a checksum is just the sum of the pseudo header.
INLINE bool looks_unfinished(struct xdp_md *ctx, const struct packet *p)
{
	const u16 *check = transport_checksum(ctx, p);
	return check && *check == pseudo_header_sum(ctx, p);
}

// finish_checksum completes a checksum that looks unfinished. One that does so
// by chance is left as it was.
GLOBAL int finish_checksum(struct xdp_md *ctx, struct packet *p)
{
	u16 *check = p ? transport_checksum(ctx, p) : 0;
	if (!check)
		return false;
	u16 sum = sum_bytes(ctx, ETH_HLEN + p->l4_offset, p->ip_length - p->l4_offset);
	if (!sum || fold((u64)sum + *check) == 0xffff)
		return false;
	// UDP sends a checksum of zero as all ones.
	*check = sum == 0xffff ? sum : ~sum;
	return true;
}
