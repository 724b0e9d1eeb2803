//go:build ignore

// The wire in the middle of every lab link. relay passes a frame from one end
// of a link to the other, and impair counts or loses it as it leaves.

#include <stddef.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_LABELS 8

enum match_kind { MATCH_ALL, MATCH_ETHERTYPE, MATCH_UDP_PORT, MATCH_IPV4, MATCH_IPV6 };

// Rules of all kinds share one trie: end and kind always match in full.
struct rule_key {
	__u32 bits;
	__u32 end;
	enum match_kind kind;
	__u8 value[16];
};

struct rule {
	__u64 loss; // a frame is lost with probability loss / 2^32
	__u64 passed;
	__u64 dropped;
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 20);
	__type(key, struct rule_key);
	__type(value, struct rule);
} rules SEC(".maps");

// The interface by which a frame leaves, given the one by which it came. An end
// that is absent is relayed by a delay line in user space.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, __u32);
} far_ends SEC(".maps");

SEC("tc")
int relay(struct __sk_buff *skb)
{
	__u32 end = skb->ifindex;
	__u32 *far = bpf_map_lookup_elem(&far_ends, &end);

	return far ? bpf_redirect(*far, 0) : TC_ACT_SHOT;
}

// find returns the rule that matches size bytes of the frame at offset.
static __always_inline struct rule *find(struct __sk_buff *skb, enum match_kind kind, __u32 offset, __u32 size)
{
	struct rule_key key = {.bits = 64 + 8 * size, .end = skb->ifindex, .kind = kind};

	if (size && bpf_skb_load_bytes(skb, offset, key.value, size))
		return NULL;
	return bpf_map_lookup_elem(&rules, &key);
}

static __always_inline int byte_at(struct __sk_buff *skb, __u32 offset)
{
	__u8 b;

	return bpf_skb_load_bytes(skb, offset, &b, 1) ? -1 : b;
}

// ip_offset returns where the IP header starts, behind any labels, or 0.
static __always_inline __u32 ip_offset(struct __sk_buff *skb)
{
	__u32 offset = ETH_HLEN;

	switch (bpf_ntohs(skb->protocol)) {
	case ETH_P_IP:
	case ETH_P_IPV6:
		return offset;
	case ETH_P_MPLS_UC:
		for (int i = 0; i < MAX_LABELS; i++) {
			offset += 4;
			if (byte_at(skb, offset - 2) & 1)
				return offset;
		}
	}
	return 0;
}

static __always_inline int loses(const struct rule *r)
{
	return r && bpf_get_prandom_u32() < r->loss;
}

static __always_inline void count(struct rule *r, int lost)
{
	if (r)
		__sync_fetch_and_add(lost ? &r->dropped : &r->passed, 1);
}

SEC("tc")
int impair(struct __sk_buff *skb)
{
	struct rule *all = find(skb, MATCH_ALL, 0, 0);
	struct rule *type = find(skb, MATCH_ETHERTYPE, 2 * ETH_ALEN, 2);
	struct rule *to = NULL, *port = NULL;
	__u32 ip = ip_offset(skb);
	int first = ip ? byte_at(skb, ip) : 0;

	if (first >> 4 == 4) {
		to = find(skb, MATCH_IPV4, ip + offsetof(struct iphdr, daddr), 4);
		if (byte_at(skb, ip + offsetof(struct iphdr, protocol)) == IPPROTO_UDP)
			port = find(skb, MATCH_UDP_PORT, ip + 4 * (first & 0xf) + 2, 2);
	} else if (first >> 4 == 6) {
		to = find(skb, MATCH_IPV6, ip + offsetof(struct ipv6hdr, daddr), 16);
		if (byte_at(skb, ip + offsetof(struct ipv6hdr, nexthdr)) == IPPROTO_UDP)
			port = find(skb, MATCH_UDP_PORT, ip + sizeof(struct ipv6hdr) + 2, 2);
	}

	int lost = loses(all) || loses(type) || loses(to) || loses(port);

	count(all, lost);
	count(type, lost);
	count(to, lost);
	count(port, lost);
	// A stolen frame is freed, and its sender is told of no error.
	return lost ? TC_ACT_STOLEN : TC_ACT_OK;
}

char LICENSE[] SEC("license") = "Apache-2.0";
