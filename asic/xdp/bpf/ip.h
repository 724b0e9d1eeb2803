// The IP header: its checks (RFC 1812 5.2.2, RFC 8200), the flow hash, the TTL.
#pragma once

#include "ports.h"

#define IP_MORE_FRAGMENTS 0x2000
#define IP_DONT_FRAGMENT 0x4000
#define IP_FRAGMENT_OFFSET 0x1fff

// MAX_EXTENSIONS bounds the IPv6 extension headers that are skipped to find the
// ports. A packet with more is forwarded all the same.
#define MAX_EXTENSIONS 6
// MAX_L4_OFFSET, one less than a power of two, bounds their length.
#define MAX_L4_OFFSET 1023

// transport returns the first size bytes of the transport header, or null.
INLINE void *transport(struct xdp_md *ctx, const struct packet *p, u32 size)
{
	if (p->fragment || p->l4_offset + size > p->ip_length)
		return 0;
	return header(ctx, ETH_HLEN + (p->l4_offset & MAX_L4_OFFSET), size);
}

// fold reduces a sum of words to the 16 bits of their ones' complement sum.
INLINE u16 fold(u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// sum_options adds up the IPv4 options, which are forwarded and not acted on.
GLOBAL u32 sum_options(struct xdp_md *ctx, u32 header_length)
{
	u64 sum = 0;
	for (u32 offset = sizeof(struct iphdr); offset < 60 && offset < header_length; offset += 4) {
		const u32 *word = header(ctx, ETH_HLEN + offset, 4);
		sum += word ? *word : 0;
	}
	return fold(sum);
}

INLINE bool link_local4(u32 address)
{
	return address >> 16 == 0xa9fe;
}

INLINE bool unroutable4(u32 address)
{
	return address >> 24 == 0 || address >> 24 == 127;
}

INLINE bool scoped4(u32 address)
{
	return address >> 28 == 0xe || address == 0xffffffff || link_local4(address);
}

INLINE int parse_ipv4(struct xdp_md *ctx, struct packet *p)
{
	const struct iphdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
	if (!ip)
		return drop(p, DROP_MALFORMED);
	p->family = IPV4;
	p->l4_offset = ip->ihl * 4;
	p->ip_length = bpf_ntohs(ip->tot_len);
	if (ip->version != 4 || ip->ihl < 5 || p->ip_length < p->l4_offset || ETH_HLEN + p->ip_length > p->length)
		return drop(p, DROP_MALFORMED);

	p->protocol = ip->protocol;
	p->ttl = ip->ttl;
	p->fragment = ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS | IP_FRAGMENT_OFFSET);
	p->dst[0] = ip->daddr;
	p->hash = mix(p->seed, (u64)ip->saddr << 32 | ip->daddr);
	u32 src = bpf_ntohl(ip->saddr), dst = bpf_ntohl(ip->daddr);
	p->martian = unroutable4(src) || scoped4(src) || unroutable4(dst);

	const u32 *word = (const u32 *)ip;
	u64 sum = (u64)word[0] + word[1] + word[2] + word[3] + word[4];
	if (p->l4_offset > sizeof(*ip))
		sum += sum_options(ctx, p->l4_offset);
	if (fold(sum) != 0xffff)
		return drop(p, DROP_BAD_CHECKSUM);
	return scoped4(dst) ? punt(ctx, p) : NEXT;
}

INLINE bool is_extension(u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_DSTOPTS ||
	       protocol == IPPROTO_FRAGMENT;
}

// skip_extension steps over one IPv6 extension header, if it can.
GLOBAL int skip_extension(struct xdp_md *ctx, struct packet *p)
{
	if (!p)
		return false;
	p->fragment = p->protocol == IPPROTO_FRAGMENT;
	const struct ipv6_opt_hdr *extension = transport(ctx, p, sizeof(*extension));
	if (!extension)
		return false;
	u32 end = p->l4_offset + (extension->hdrlen + 1) * 8;
	if (end > MAX_L4_OFFSET)
		return false;
	p->protocol = extension->nexthdr;
	p->l4_offset = end;
	return true;
}

GLOBAL int skip_extensions(struct xdp_md *ctx, struct packet *p)
{
	for (int i = 0; p && i < MAX_EXTENSIONS && is_extension(p->protocol); i++)
		if (!skip_extension(ctx, p))
			return false;
	return true;
}

// scoped6 tells link-local and multicast addresses by their first word.
INLINE bool scoped6(u32 first)
{
	return first >> 22 == 0xfe80 >> 6 || first >> 24 == 0xff;
}

INLINE int parse_ipv6(struct xdp_md *ctx, struct packet *p)
{
	const struct ipv6hdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
	if (!ip)
		return drop(p, DROP_MALFORMED);
	p->family = IPV6;
	p->l4_offset = sizeof(*ip);
	p->ip_length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
	if (ip->version != 6 || ETH_HLEN + p->ip_length > p->length)
		return drop(p, DROP_MALFORMED);

	p->protocol = ip->nexthdr;
	p->ttl = ip->hop_limit;
	const u32 *src = ip->saddr.in6_u.u6_addr32, *dst = ip->daddr.in6_u.u6_addr32;
	p->hash = p->seed;
#pragma unroll
	for (int i = 0; i < 4; i++) {
		p->dst[i] = dst[i];
		p->hash = mix(p->hash, (u64)src[i] << 32 | dst[i]);
	}
	// ::/64 holds the unspecified, loopback and IPv4-mapped addresses.
	p->martian = !(src[0] | src[1]) || !(dst[0] | dst[1]) || scoped6(bpf_ntohl(src[0]));
	if (scoped6(bpf_ntohl(dst[0])))
		return punt(ctx, p);
	if (is_extension(p->protocol))
		skip_extensions(ctx, p);
	return NEXT;
}

// parse_ip checks the header and fills in p. It punts what is not IP, and what
// no router forwards.
INLINE int parse_ip(struct xdp_md *ctx, struct packet *p)
{
	int verdict;
	if (p->ethertype == bpf_htons(ETH_P_IP))
		verdict = parse_ipv4(ctx, p);
	else if (p->ethertype == bpf_htons(ETH_P_IPV6))
		verdict = parse_ipv6(ctx, p);
	else
		return punt(ctx, p);

	bool has_ports = p->protocol == IPPROTO_TCP || p->protocol == IPPROTO_UDP || p->protocol == IPPROTO_SCTP;
	const u32 *ports = has_ports ? transport(ctx, p, sizeof(*ports)) : 0;
	p->hash = mix(mix(p->hash, (u64)p->protocol << 32 | (ports ? *ports : 0)), 0);
	return verdict;
}

INLINE void decrement_ttl(struct xdp_md *ctx, struct packet *p)
{
	p->ttl--;
	if (p->family == IPV6) {
		struct ipv6hdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
		if (ip)
			ip->hop_limit = p->ttl;
		return;
	}
	struct iphdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
	if (ip) {
		// RFC 1624, in the form that never yields 0xffff.
		u32 check = ip->check + bpf_htons(0x0100);
		ip->check = check + (check >= 0xffff);
		ip->ttl = p->ttl;
	}
}
