// Stage 1 finds the longest prefix in a multibit trie, which the daemon writes
// as plain memory, one aligned word at a time.
//
// The root takes the first 24 bits of an IPv4 address, or 16 of an IPv6 one, so
// that most IPv4 lookups are one read. Each node below takes 4 more, and fills
// one cache line. A level holds only the prefixes that end in it: an empty slot
// means that the answer is the best one above. Prefixes of up to 8 bits have a
// level above the root, so that a default route is 256 writes.
#pragma once

#include "base.h"

enum trie {
	TOP_BITS = 8,
	ROOT4_BITS = 24,
	ROOT6_BITS = 16,
	NODE_BITS = 4,
	NODE_SLOTS = 1 << NODE_BITS,
	MAX_NODES = 1 << 18,
	MAX_MONITORED = 1 << 17,

	// A slot is zero, or a node's number with SLOT_NODE, or a leaf. A leaf has
	// the prefix's length and a tag or, with SLOT_MONITORED, an index into
	// monitored.
	SLOT_NODE = 1 << 30,
	SLOT_MONITORED = 1 << 29,
	SLOT_LENGTH_SHIFT = 21,
	SLOT_INDEX_MASK = (1 << SLOT_LENGTH_SHIFT) - 1,
};
EXPORT(enum, trie);

// Arrays of slots are declared in blocks, since the kernel would pad a u32.
struct block {
	u32 slots[NODE_SLOTS];
};
TABLE(top, struct block, (2 << TOP_BITS) / NODE_SLOTS);
TABLE(root4, struct block, (1 << ROOT4_BITS) / NODE_SLOTS);
TABLE(root6, struct block, (1 << ROOT6_BITS) / NODE_SLOTS);
TABLE(nodes, struct block, MAX_NODES);
// covers has, for each node, the leaf that its parent's slot would hold.
TABLE(covers, struct block, MAX_NODES / NODE_SLOTS);

struct monitored {
	u32 tag;
	u16 fancy_slot;
	u16 blink_slot;
};
TABLE(monitored, struct monitored, MAX_MONITORED);

INLINE u32 read_slot(void *array, u32 index)
{
	const struct block *block = at(array, index / NODE_SLOTS);
	return block ? READ_ONCE(block->slots[index % NODE_SLOTS]) : 0;
}

// descend follows a slot down to a leaf, or to zero. The address's bits that
// are still to be used stand at the top of high, and go on in low.
GLOBAL u32 descend(u32 slot, u64 high, u64 low)
{
	u32 best = 0;
	for (int depth = 0; depth < (128 - ROOT6_BITS) / NODE_BITS && slot & SLOT_NODE; depth++) {
		u32 node = slot & SLOT_INDEX_MASK;
		best = read_slot(&covers, node) ?: best;
		slot = read_slot(&nodes, node * NODE_SLOTS + (high >> (64 - NODE_BITS)));
		high = high << NODE_BITS | low >> (64 - NODE_BITS);
		low <<= NODE_BITS;
	}
	return slot ?: best;
}

INLINE u32 find_leaf(const struct packet *p)
{
	u32 first = bpf_ntohl(p->dst[0]), slot;
	if (p->family == IPV4) {
		slot = read_slot(&root4, first >> (32 - ROOT4_BITS));
		if (slot & SLOT_NODE)
			slot = descend(slot, (u64)first << (32 + ROOT4_BITS), 0);
	} else {
		u64 high = (u64)first << 32 | bpf_ntohl(p->dst[1]);
		u64 low = (u64)bpf_ntohl(p->dst[2]) << 32 | bpf_ntohl(p->dst[3]);
		slot = read_slot(&root6, first >> (32 - ROOT6_BITS));
		slot = descend(slot, high << ROOT6_BITS | low >> (64 - ROOT6_BITS), low << ROOT6_BITS);
	}
	return slot ?: read_slot(&top, p->family << TOP_BITS | first >> (32 - TOP_BITS));
}

// prefetch_route starts the one read of an IPv4 lookup that misses the cache, so
// that the processor checks the frame while it waits.
INLINE void prefetch_route(struct xdp_md *ctx)
{
	const struct ethhdr *eth = header(ctx, 0, ETH_HLEN + sizeof(struct iphdr));
	if (eth && eth->h_proto == bpf_htons(ETH_P_IP))
		read_slot(&root4, bpf_ntohl(((const struct iphdr *)(eth + 1))->daddr) >> (32 - ROOT4_BITS));
}

// stage1 looks up p->dst, and returns false if no route covers it.
INLINE bool stage1(struct packet *p)
{
	u32 leaf = find_leaf(p);
	p->prefix_length = leaf >> SLOT_LENGTH_SHIFT;
	p->tag = leaf & SLOT_INDEX_MASK;
	if (leaf & SLOT_MONITORED) {
		const struct monitored *m = at(&monitored, p->tag);
		if (!m)
			return false;
		p->tag = m->tag;
		p->fancy_slot = m->fancy_slot;
		p->blink_slot = m->blink_slot;
	}
	return leaf != 0;
}
