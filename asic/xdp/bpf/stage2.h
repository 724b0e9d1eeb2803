// Stage 2 takes a tag to a live next hop. asic.Resolve is its definition.
#pragma once

#include "base.h"
#include "fancy.h"
#include "pathvector.h"

// Next hops and groups are larger than one write. Each has two versions: the
// daemon fills the one that is not live, and then swaps them.
struct next_hop_entry {
	u32 live;
	u32 down;
	struct next_hop versions[2];
};
TABLE(next_hops, struct next_hop_entry, 1 << 14);

struct member {
	u16 next_hop;
	u16 weight;
};

struct group {
	u32 total_weight;
	u16 meter;
	u8 size;
	bool exists;
	struct member members[MAX_MEMBERS];
};

struct group_entry {
	u32 live;
	u32 unused;
	struct group versions[2];
};
TABLE(groups, struct group_entry, 1 << 14);

struct tag_link {
	u16 id;
	u8 crossed;
	u8 detour;
};

// A tag is written a word at a time, as any mix of two tags still leads to one
// of their groups.
struct tag {
	u16 paths[MAX_PATHS];
	struct tag_link links[MAX_LINKS];
} __attribute__((aligned(8)));
TABLE(tags, struct tag, 1 << 18);

// diverted has a bit for each AS link.
TABLE(diverted, u64, (1 << 16) / 64);

// need says which members will do.
enum need { NEED_GOOD, NEED_NOT_DOWN, NEED_ANY };

// take_hop makes a next hop the packet's, and tells whether it will do.
INLINE bool take_hop(struct packet *p, u32 id, u32 need)
{
	const struct next_hop_entry *entry = at(&next_hops, id);
	if (!entry)
		return false;
	p->hop_id = id;
	p->hop = entry->versions[READ_ONCE(entry->live) & 1];
	if (p->hop.action == ACTION_TO_ROUTER && !(p->features & FEATURE_PATHVECTOR && pathvector_resolve(p)))
		return need == NEED_ANY;
	if (entry->down)
		return need == NEED_ANY;
	if (p->features & FEATURE_FANCY && need == NEED_GOOD && p->hop.action == ACTION_FORWARD)
		return !fancy_flagged(p, p->hop.port);
	return true;
}

// try_hop is take_hop for loops, which the verifier would follow into it.
GLOBAL int try_hop(struct packet *p, u32 id, u32 need)
{
	return p && take_hop(p, id, need);
}

// member_at returns the next hop that owns a point, when the members in the set
// lay their weights end to end.
GLOBAL u32 member_at(const struct group *group, u32 set, u32 point)
{
	for (int i = 0; group && i < MAX_MEMBERS; i++) {
		u32 weight = group->members[i].weight * (set >> i & 1);
		if (point < weight)
			return group->members[i].next_hop;
		point -= weight;
	}
	return 0;
}

// spread chooses among several members. A flow stays on the member that its
// hash names while that will do, and else draws again among those that will.
GLOBAL int spread(struct packet *p, const struct group *group, u32 need)
{
	if (!p || !group)
		return false;
	if (try_hop(p, member_at(group, ~0, scale(p->hash, group->total_weight)), need))
		return true;
	u32 set = 0, total = 0;
	for (int i = 0; i < MAX_MEMBERS && i < group->size; i++) {
		u32 fits = try_hop(p, group->members[i].next_hop, need) & 1;
		set |= fits << i;
		total += group->members[i].weight * fits;
	}
	return total && try_hop(p, member_at(group, set, scale(p->hash >> 32, total)), need);
}

// take_group gives the packet a member of a group, if any will do.
INLINE bool take_group(struct packet *p, u32 id, u32 need)
{
	const struct group_entry *entry = at(&groups, id);
	if (!entry)
		return false;
	const struct group *group = &entry->versions[READ_ONCE(entry->live) & 1];
	p->meter = group->meter;
	if (group->size == 1)
		return take_hop(p, group->members[0].next_hop, need);
	return group->size && spread(p, group, need);
}

GLOBAL int try_group(struct packet *p, u32 id, u32 need)
{
	return p && take_group(p, id, need);
}

// diversion returns the paths that cross a diverted link in its low byte, and
// the detour in the next.
GLOBAL u32 diversion(const struct tag *tag)
{
	u32 crossed = 0, detour = 0;
	for (int i = 0; tag && i < MAX_LINKS; i++) {
		struct tag_link link = tag->links[i];
		const u64 *word = at(&diverted, link.id / 64);
		if (word && *word >> link.id % 64 & 1) {
			crossed |= link.crossed;
			detour = detour ?: link.detour;
		}
	}
	return detour << 8 | crossed;
}

#define NO_PATH (-1)

// first_good_path gives the packet a next hop on the first good path that is
// not in the set avoid. It returns the path's index, or NO_PATH.
GLOBAL int first_good_path(struct packet *p, u32 avoid)
{
	const struct tag *tag = p ? at(&tags, p->tag) : 0;
	if (!tag)
		return NO_PATH;
	u32 around = p->any_diverted ? diversion(tag) : 0;
	avoid |= around & 0xff;
	if (!(avoid & 1) && take_group(p, tag->paths[0], NEED_GOOD))
		return 0;
	// Calls may nest only eight deep, so this loop has take_group inlined.
#pragma nounroll
	for (u32 turn = 0; turn < MAX_PATHS; turn++) {
		u32 path = turn ?: (around >> 8) % MAX_PATHS;
		if (path && !(avoid >> path & 1) && take_group(p, tag->paths[path], NEED_GOOD))
			return path;
	}
	return NO_PATH;
}

// stage2 sets p->hop from p->tag, and returns false if there is none.
INLINE bool stage2(struct packet *p)
{
	const struct tag *tag = at(&tags, p->tag);
	if (!tag)
		return false;
	if (!p->stalled && !p->any_diverted && take_group(p, tag->paths[0], NEED_GOOD))
		return true;
	return first_good_path(p, p->stalled) != NO_PATH || try_group(p, tag->paths[0], NEED_NOT_DOWN) ||
	       try_group(p, tag->paths[0], NEED_ANY);
}
