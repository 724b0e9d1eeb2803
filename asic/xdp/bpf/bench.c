//go:build ignore

// The benchmark of a packet's cost: a driver that makes up packets, and the
// forwarder that nosd's is compared with. Only tests load this.

#include <linux/tcp.h>

#include "base.h"

#define AF_INET 2

struct run {
	// destinations is how many of the table's routes the packets go to.
	u32 destinations;
	u32 packets;
	u64 sent;
	u64 started, ended;
	u8 mac[ETH_ALEN];
};
TABLE(run, struct run, 1);

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u32);
} subject SEC(".maps");

// network is the twin of benchNetwork.
INLINE u32 network(u32 i)
{
	u32 n = 0x010000 + 13 * i;
	n += n >= 0x7f0000 ? 0x10000 : 0;
	n += n >= 0xa90000 ? 0x10000 : 0;
	return n << 8;
}

// driver turns the frame into a TCP segment of a random flow to a random route,
// and hands it to the subject.
SEC("xdp.frags")
int driver(struct xdp_md *ctx)
{
	struct run *r = at(&run, 0);
	struct ethhdr *eth = header(ctx, 0, ETH_HLEN + sizeof(struct iphdr) + sizeof(struct tcphdr));
	if (!r || !eth)
		return XDP_ABORTED;
	u64 n = r->sent++, random = mix(mix(0, n), 0);
	if (n == 0)
		r->started = bpf_ktime_get_ns();
	if (n == r->packets)
		r->ended = bpf_ktime_get_ns();

	struct iphdr *ip = (void *)(eth + 1);
	struct tcphdr *tcp = (void *)(ip + 1);
	for (int i = 0; i < ETH_ALEN / 2; i++)
		((u16 *)eth->h_dest)[i] = ((u16 *)r->mac)[i];
	tcp->source = random >> 32 & 0xff;
	tcp->seq = bpf_htonl(n);
	ip->daddr = bpf_htonl(network(scale(random, r->destinations)) | 1);
	// The TTL and the checksum are stored as one word, for the load that follows.
	u32 *word = (u32 *)ip, middle = bpf_htons(64 << 8 | IPPROTO_TCP);
	u64 sum = (u64)word[0] + word[1] + middle + word[3] + word[4];
	for (int i = 0; i < 4; i++)
		sum = (sum & 0xffff) + (sum >> 16);
	word[2] = middle | ~sum << 16;
	bpf_tail_call(ctx, &subject, 0);
	return XDP_ABORTED;
}

// nothing gives the cost of the driver.
SEC("xdp.frags")
int nothing(struct xdp_md *ctx)
{
	return XDP_REDIRECT;
}

// fib_forwarder forwards IPv4 by the kernel's table, and counts and checks nothing.
SEC("xdp.frags")
int fib_forwarder(struct xdp_md *ctx)
{
	struct ethhdr *eth = header(ctx, 0, ETH_HLEN + sizeof(struct iphdr));
	if (!eth || eth->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	struct iphdr *ip = (void *)(eth + 1);
	struct bpf_fib_lookup fib = {
		.family = AF_INET,
		.ifindex = ctx->ingress_ifindex,
		.tot_len = bpf_ntohs(ip->tot_len),
		.ipv4_src = ip->saddr,
		.ipv4_dst = ip->daddr,
	};
	if (ip->ttl <= 1 || bpf_fib_lookup(ctx, &fib, sizeof(fib), BPF_FIB_LOOKUP_DIRECT))
		return XDP_PASS;
	u32 check = ip->check + bpf_htons(0x0100);
	ip->check = check + (check >= 0xffff);
	ip->ttl--;
	__builtin_memcpy(eth->h_dest, fib.dmac, ETH_ALEN);
	__builtin_memcpy(eth->h_source, fib.smac, ETH_ALEN);
	return bpf_redirect(fib.ifindex, 0);
}

// The kernel lends bpf_fib_lookup only to programs that may be taken as GPL.
char _license[] SEC("license") = "Dual BSD/GPL";
