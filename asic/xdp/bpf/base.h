// What every stage shares: the per-packet context, the settings and the clock.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s32 s32;
typedef __s64 s64;

#define INLINE static __always_inline

// The verifier checks a GLOBAL function once, apart from its callers. It
// returns an integer, and must test a pointer to a struct for null.
// It is weak so that the compiler passes even the arguments that it ignores.
//
// Calls nest at most eight deep. And where the kernel guards against speculative
// returns, each call costs as much as a cache miss, a helper's too: what every
// packet runs is INLINE.
#define GLOBAL __noinline __weak

// A stage returns NEXT to let the packet go on, or else an XDP verdict.
#define NEXT (-1)

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))

#define MILLISECOND 1000000ULL

// EXPORT makes bpf2go generate the Go twin of a struct or an enum.
#define EXPORT(keyword, name) const keyword name export_##name

// TABLE declares an array that the daemon writes as plain memory. The kernel
// pads each value to 8 bytes, and cuts the name of any map to 15 characters.
#define TABLE(name, value_type, entries)          \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, entries);     \
		__type(key, u32);                 \
		__type(value, value_type);        \
	} name SEC(".maps")

// PER_CPU declares an array of which each processor has its own copy.
#define PER_CPU(name, value_type, entries)               \
	struct {                                         \
		__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY); \
		__uint(max_entries, entries);            \
		__type(key, u32);                        \
		__type(value, value_type);               \
	} name SEC(".maps")

// at returns an entry of a map whose keys are u32, or null.
INLINE void *at(void *map, u32 index)
{
	return bpf_map_lookup_elem(map, &index);
}

enum limit {
	MAX_PORTS = 1024,
	MAX_MEMBERS = 16,
	MAX_PATHS = 4,
	MAX_LINKS = 8,
	MAX_DROP_REASONS = 48,
	// MAX_PACKET is the most that is copied out of a frame.
	MAX_PACKET = 16384,
};
EXPORT(enum, limit);

// The hooks of a feature run only while its bit is set.
enum feature {
	FEATURE_FANCY = 1 << 0,
	FEATURE_MPLS = 1 << 1,
	FEATURE_NOTIFY = 1 << 2,
	FEATURE_PATHVECTOR = 1 << 3,
	FEATURE_BLINK = 1 << 4,
};
EXPORT(enum, feature);

// Each feature numbers its kinds of event, and its reasons to drop, from its
// base. It has room for eight of each.
enum base {
	FANCY_BASE = 16,
	MPLS_BASE = 24,
	NOTIFY_BASE = 32,
	PATHVECTOR_BASE = 40,
	BLINK_BASE = 48,
};

struct settings {
	// layout is the version of the tables' meaning. It stays first.
	u32 layout;
	u32 features;
	// seed keys the flow hash, so that routers in a row split differently.
	u64 seed;
	// host_out is the kernel's end of the host link, and host_in is ours.
	u32 host_out;
	u32 host_in;
	// diverted_links is never less than the number of links that are diverted.
	u32 diverted_links;
	// relayed_ports is the number of ports that have PORT_RELAYED.
	u32 relayed_ports;
};
TABLE(settings, struct settings, 1);

// When offline, the program runs on frames that a caller hands it. The harness
// then stands in for the clock and the interfaces. Otherwise the verifier
// removes every use of it.
const volatile bool offline;

struct harness {
	u64 now;
	u32 ifindex;
	// length, unless zero, is that of a frame of which only the start is given.
	u32 length;
	// The outcome.
	u16 out_port;
	u8 drop_reason;
	u8 punted;
	u8 flooded;
};
TABLE(harness, struct harness, 1);

// harnessed returns the harness when offline, and else null.
INLINE struct harness *harnessed(void)
{
	return offline ? at(&harness, 0) : 0;
}

// TRACE tells the harness, if there is one, part of a frame's outcome.
#define TRACE(field, value)                      \
	do {                                     \
		struct harness *h = harnessed(); \
		if (h)                           \
			h->field = (value);      \
	} while (0)

// now returns nanoseconds on a clock that only goes forward.
INLINE u64 now(void)
{
	const struct harness *h = harnessed();
	return h ? h->now : bpf_ktime_get_ns();
}

// The values are those of asic.Action, but for the last, which only stage 2 sets.
enum action { ACTION_FORWARD = 1, ACTION_GLEAN, ACTION_LOCAL, ACTION_DISCARD, ACTION_TO_ROUTER, ACTION_FORBID };

struct next_hop {
	u8 mac[ETH_ALEN];
	u16 port;
	u32 label;
	u16 router;
	u8 action;
} __attribute__((aligned(8)));

// The router's own packets come in on HOST_PORT.
#define HOST_PORT 0

enum family { IPV4, IPV6 };

// packet is what the stages learn about a frame. Between ingress and transmit
// the frame has no VLAN tag, so its payload always starts at ETH_HLEN.
struct packet {
	// Set by ingress.
	u64 seed;
	u32 features;
	// length is that of the frame as it came in, without a VLAN tag.
	u32 length;
	// tail is the part of that which lies beyond the first buffer.
	u32 tail;
	// serial numbers the frames of a port, on each processor.
	u32 serial;
	u16 in_port;
	u16 in_vlan;
	// in_flags holds the port_flag bits of where the frame came from.
	u16 in_flags;
	// ethertype is in network order. A stage that pops a header updates it.
	u16 ethertype;
	// for_us tells that the destination MAC is the port's.
	bool for_us;
	bool any_diverted;

	// Set by parse_ip.
	u8 family;
	u8 protocol;
	u8 ttl;
	// fragment is set for every fragment of a datagram, the first too.
	bool fragment;
	bool martian;
	// l4_offset counts from the start of the IP header.
	u16 l4_offset;
	u32 ip_length;
	// dst is in network order. An IPv4 address is dst[0], the rest zero.
	u32 dst[4];
	// hash is the same for all packets of a flow.
	u64 hash;

	// Set by stage 1.
	u32 tag;
	u16 fancy_slot;
	u16 blink_slot;
	u8 prefix_length;

	// stalled has a bit for each path of the tag that stage 2 must avoid.
	u8 stalled;

	// Set by stage 2.
	u16 meter;
	u16 hop_id;
	struct next_hop hop;
};

// bounds returns the start of the frame, and sets the end of its first buffer.
// It is in assembly, since the compiler would keep the two in 32-bit registers,
// where the verifier loses track of them.
INLINE void *bounds(struct xdp_md *ctx, void **end)
{
	void *start;
	asm volatile("%0 = *(u32 *)(%2 + 0); %1 = *(u32 *)(%2 + 4)" : "=&r"(start), "=&r"(*end) : "r"(ctx));
	return start;
}

INLINE u32 head_length(struct xdp_md *ctx)
{
	void *end, *start = bounds(ctx, &end);
	return end - start;
}

// header returns the size bytes at offset in the frame, or null if the frame is
// shorter. The pointer is lost when the frame grows or shrinks.
INLINE void *header(struct xdp_md *ctx, u32 offset, u32 size)
{
	void *end, *start = bounds(ctx, &end) + offset;
	return start + size <= end ? start : 0;
}

// mix folds a value into a hash.
INLINE u64 mix(u64 hash, u64 value)
{
	hash = (hash ^ value) * 0x9e3779b97f4a7c15ULL;
	return hash ^ hash >> 32;
}

// scale maps a uniform 32-bit hash to a number below n.
INLINE u32 scale(u32 hash, u32 n)
{
	return (u64)hash * n >> 32;
}
