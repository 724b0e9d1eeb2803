// FANcY's hooks, which run while FEATURE_FANCY is set. asic.Fancy is their
// definition.
#pragma once

#include "report.h"

enum fancy_limit {
	// A port that is on has one of the stores, which holds its counters and zooms.
	FANCY_STORES = 32,
	FANCY_COUNTERS = 4096,
	// Processors count in separate shards, so that they seldom share a cache line.
	FANCY_SHARDS = 4,
	FANCY_DEPTH = 8,
	FANCY_ZOOMS = 128,
	FANCY_FLAGS = 1 << 14,
	// Each counter samples one of every FANCY_STRIDE packets.
	FANCY_STRIDE = 32,
	FANCY_SAMPLES = 1024,
};
EXPORT(enum, fancy_limit);

#define FANCY_PROBE 0x8000
#define FANCY_BANK_SHIFT 14

// A fancy_side is one word, so that a packet sees a bank with its own zooms.
struct fancy_side {
	// mark is the first four bytes of the source address; zero for off.
	u32 mark;
	u8 store;
	u8 slot_bank, tree_bank;
	u8 zooms;
} __attribute__((aligned(8)));

struct fancy_port {
	struct fancy_side send, receive;
	u16 send_mac[4], receive_mac[4];
};
TABLE(fancy_ports, struct fancy_port, MAX_PORTS);

struct fancy_tree {
	u16 base, width;
	u8 depth;
	// A path is packed with bits for each level, the root's lowest.
	u8 bits;
	// flagged tells which ports have any flag.
	u8 flagged[MAX_PORTS];
} __attribute__((aligned(8)));
TABLE(fancy_tree, struct fancy_tree, 1);

// A zoom holds the paths whose lowest shift bits are value.
struct fancy_zoom {
	u64 value;
	u32 shift;
	u32 node;
};
struct fancy_zooms {
	struct fancy_zoom zooms[FANCY_ZOOMS];
};
// By store, then bank.
TABLE(fancy_zooms, struct fancy_zooms, FANCY_STORES * 2);

struct fancy_bank {
	u32 counts[FANCY_COUNTERS];
};
// By store, direction, bank and shard.
TABLE(fancy_banks, struct fancy_bank, FANCY_STORES * 2 * 2 * FANCY_SHARDS);

// A fancy_destination may be read while it is written, and is only a hint.
struct fancy_destination {
	u32 address[4];
	// version is that of IP, or zero for none.
	u64 version;
};

struct fancy_samples {
	u64 taken;
	struct fancy_destination ring[FANCY_SAMPLES];
};
TABLE(fancy_samples, struct fancy_samples, 1);

struct fancy_flag {
	u32 port;
	u32 slot;
	u64 path;
};
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	// A new set of flags is added before the old is removed.
	__uint(max_entries, 2 * FANCY_FLAGS);
	__type(key, struct fancy_flag);
	__type(value, struct fancy_destination);
} fancy_flags SEC(".maps");

enum fancy_direction { FANCY_SENT, FANCY_RECEIVED };

INLINE struct fancy_side fancy_load(const struct fancy_side *side)
{
	union {
		u64 word;
		struct fancy_side side;
	} copy = {READ_ONCE(*(const u64 *)side)};
	return copy.side;
}

// fancy_count adds a packet to a counter, and returns its shard's old value.
INLINE u32 fancy_count(u32 store, u32 direction, u32 bank, u32 counter)
{
	u32 shard = bpf_get_smp_processor_id() % FANCY_SHARDS;
	struct fancy_bank *b = at(&fancy_banks, ((store * 2 + direction) * 2 + bank) * FANCY_SHARDS + shard);
	return b ? __sync_fetch_and_add(&b->counts[counter % FANCY_COUNTERS], 1) : 0;
}

// fancy_path is asic.FancyTree.Path of the packet's route, packed.
GLOBAL u64 fancy_path(const struct packet *p)
{
	const struct fancy_tree *tree = at(&fancy_tree, 0);
	if (!p || !tree)
		return 0;
	const u64 k1 = 0x9e3779b97f4a7c15, k2 = 0xd6e8feb86659fd93;
	u32 length = p->prefix_length;
	u64 high = (u64)bpf_ntohl(p->dst[0]) << 32 | bpf_ntohl(p->dst[1]), low = 0;
	if (length < 64)
		high &= ~(~0ULL >> length);
	else if (length > 64)
		low = ((u64)bpf_ntohl(p->dst[2]) << 32 | bpf_ntohl(p->dst[3])) & ~0ULL << (128 - length);
	u64 hash = high ^ (low ^ low >> 32) * k2 ^ (length + (p->family == IPV4 ? 1 : 64)) * k1;
	hash = (hash ^ hash >> 32) * k2;
	hash = (hash ^ hash >> 32) * k2;

	u64 path = 0;
	for (u32 level = 0; level < FANCY_DEPTH && level < tree->depth; level++) {
		path |= (u64)scale(hash >> 32, tree->width) << (level * tree->bits & 63);
		hash *= tree->width;
	}
	return path;
}

// fancy_node returns the node of the tree that counts a path, with its zoom's
// shift in the upper half. Longer zooms come first in the table.
GLOBAL u32 fancy_node(u64 path, u32 table, u32 zooms)
{
	const struct fancy_zooms *z = at(&fancy_zooms, table);
	for (u32 i = 0; z && i < FANCY_ZOOMS && i < zooms; i++) {
		const struct fancy_zoom *zoom = &z->zooms[i];
		if (!((path ^ zoom->value) << (-zoom->shift & 63)))
			return zoom->shift << 16 | zoom->node;
	}
	return 0;
}

INLINE u32 fancy_slot(const struct packet *p, const struct fancy_tree *tree)
{
	return p->fancy_slot <= tree->base ? p->fancy_slot : 0;
}

INLINE void fancy_note(struct fancy_destination *d, const struct packet *p)
{
	__builtin_memcpy(d->address, p->dst, sizeof(d->address));
	d->version = p->family == IPV4 ? 4 : 6;
}

// fancy_ingress sees every frame of a port before any other stage does.
INLINE int fancy_ingress(struct xdp_md *ctx, struct packet *p)
{
	const struct fancy_port *port = at(&fancy_ports, p->in_port);
	u16 *source = header(ctx, ETH_ALEN, ETH_ALEN);
	if (!port || !source)
		return NEXT;
	struct fancy_side side = fancy_load(&port->receive);
	if (!side.mark || side.mark != *(u32 *)source || !p->for_us)
		return NEXT;
	u32 low = bpf_ntohs(source[2]), counter = low % (1 << FANCY_BANK_SHIFT);
	if (counter < FANCY_COUNTERS)
		fancy_count(side.store, FANCY_RECEIVED, low >> FANCY_BANK_SHIFT & 1, counter);
	if (low & FANCY_PROBE)
		return XDP_DROP;
	__builtin_memcpy(source, port->receive_mac, ETH_ALEN);
	return NEXT;
}

// fancy_lookup finds the packet's flag on a port, and leaves its destination there.
GLOBAL int fancy_lookup(const struct packet *p, u32 port)
{
	const struct fancy_tree *tree = at(&fancy_tree, 0);
	if (!p || !tree)
		return false;
	struct fancy_flag flag = {.port = port, .slot = fancy_slot(p, tree)};
	if (!flag.slot)
		flag.path = fancy_path(p);
	struct fancy_destination *seen = bpf_map_lookup_elem(&fancy_flags, &flag);
	// Few packets write, since all processors read the same line.
	if (seen && (!seen->version || bpf_get_prandom_u32() % FANCY_STRIDE == 0))
		fancy_note(seen, p);
	return seen != 0;
}

// fancy_flagged tells stage 2 whether the packet's entry is flagged on a port.
INLINE bool fancy_flagged(struct packet *p, u32 port)
{
	const struct fancy_tree *tree = at(&fancy_tree, 0);
	return tree && tree->flagged[port % MAX_PORTS] && fancy_lookup(p, port);
}

// fancy_mark counts a routed frame, if it is for the port's neighbor, and puts
// the name of its counter in its source address.
GLOBAL int fancy_mark(struct xdp_md *ctx, const struct packet *p)
{
	const struct fancy_port *port = p ? at(&fancy_ports, p->hop.port) : 0;
	const struct fancy_tree *tree = at(&fancy_tree, 0);
	if (!port || !tree)
		return false;
	struct fancy_side side = fancy_load(&port->send);
	const u16 *to = (const u16 *)p->hop.mac, *neighbor = port->send_mac;
	if (!side.mark || (to[0] ^ neighbor[0]) | (to[1] ^ neighbor[1]) | (to[2] ^ neighbor[2]))
		return false;

	u32 slot = fancy_slot(p, tree), bank = side.slot_bank, counter = slot - 1;
	if (!slot) {
		bank = side.tree_bank;
		u64 path = fancy_path(p);
		u32 node = side.zooms ? fancy_node(path, side.store * 2 + bank, side.zooms) : 0;
		counter = tree->base + (u16)node * tree->width + (path >> (node >> 16 & 63) & ((1 << (tree->bits & 31)) - 1));
	}
	u16 *source = header(ctx, ETH_ALEN, ETH_ALEN);
	if (!source)
		return false;
	*(u32 *)source = side.mark;
	source[2] = bpf_htons(bank << FANCY_BANK_SHIFT | counter);

	// Adding the index keeps the counters from all sampling their first packet.
	struct fancy_samples *samples;
	if ((fancy_count(side.store, FANCY_SENT, bank, counter) + counter) % FANCY_STRIDE == 0 && (samples = at(&fancy_samples, 0)))
		fancy_note(&samples->ring[samples->taken++ % FANCY_SAMPLES], p);
	return true;
}

// fancy_egress sees a frame that is addressed and about to leave by p->hop.port.
// A frame that was switched by its label has not been through stage 1, and its
// p->tag is zero.
INLINE void fancy_egress(struct xdp_md *ctx, struct packet *p)
{
	if (p->tag)
		fancy_mark(ctx, p);
}
