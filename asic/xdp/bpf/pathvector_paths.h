// The path-vector computation. A router keeps only its best path to each other.
//
// A frame that comes in can become at most one frame that goes out, so every
// vector is whole, and goes to all neighbors. A router sends one when its paths
// change, when a neighbor asks, and once for each wave.
#pragma once

#include "pathvector_exits.h"

enum pv_flag {
	// The sender has lost something, and wants its neighbors' vectors.
	PV_ASKS = 1 << 0,
	// The daemon asks for a tick with no flag, and for a wave with this one.
	PV_START_WAVE = 1 << 7,
};
EXPORT(enum, pv_flag);

// A vector, after the Ethernet header.
struct pv_vector {
	u8 version, type, sender, flags;
	__be32 sequence;
	// wave_origin is zero unless the vector passes a wave on.
	u8 wave_origin, unused[3];
	__be32 wave_sequence;
	__be64 through[PV_ROUTERS];
	// A way is the cost of a path, then in its low byte the router before its end,
	// which is zero if there is no path.
	__be32 ways[PV_ROUTERS];
};
EXPORT(struct, pv_vector);

// PV_MAX_COST is that of the longest path of the dearest links.
#define PV_MAX_COST (PV_ROUTERS * 0xffff)

// What handling a vector has done to the paths.
#define PV_CHANGED 1
#define PV_WORSENED 3

// pv_link_down tells whether either end has reported a link down.
GLOBAL int pv_link_down(u32 a, u32 b)
{
	return notified_down(a, b) || notified_down(b, a);
}

GLOBAL int pv_adjacent(u32 router)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	const struct pv_state *state = at(&pv_state, 0);
	return seed && state && seed->links[PV_INDEX(router)].port &&
	       state->peers[PV_INDEX(router)].missed < PV_DEAD_TICKS && !pv_link_down(seed->self, router);
}

// pv_broken returns a router's bit if the first or last link of its path is down.
GLOBAL u64 pv_broken(u32 router)
{
	const struct pv_state *state = at(&pv_state, 0);
	if (!state)
		return 0;
	struct pv_path path = state->paths[PV_INDEX(router)];
	return path.first && (!pv_adjacent(path.first) || pv_link_down(path.last, router)) ? PV_BIT(router) : 0;
}

GLOBAL int pv_forget(u32 router, u64 broken)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!state || !(state->paths[PV_INDEX(router)].through & broken))
		return 0;
	state->paths[PV_INDEX(router)] = (struct pv_path){};
	return PV_WORSENED;
}

// pv_prune forgets the paths over links that are down. The paths form a tree, so
// each link is the last of one path, and those beyond it go through that router.
GLOBAL int pv_prune(void)
{
	u64 broken = 0;
	u32 outcome = 0;
	for (u32 router = 1; router <= PV_ROUTERS; router++)
		broken |= pv_broken(router);
	for (u32 router = 1; broken && router <= PV_ROUTERS; router++)
		outcome |= pv_forget(router, broken);
	return outcome;
}

// pv_entry_valid checks a vector's path to one router.
GLOBAL int pv_entry_valid(const struct pv_vector *v, u32 router)
{
	if (!v)
		return false;
	u64 through = bpf_be64_to_cpu(v->through[PV_INDEX(router)]);
	u32 way = bpf_ntohl(v->ways[PV_INDEX(router)]), last = way & 0xff, cost = way >> 8;
	if (!last)
		return !through && !cost;
	return last <= PV_ROUTERS && last != router && cost && cost <= PV_MAX_COST && through & PV_BIT(router) &&
	       !(through & PV_BIT(v->sender)) && (last == v->sender || through & PV_BIT(last));
}

GLOBAL int pv_vector_valid(const struct pv_vector *v)
{
	if (!v || v->sender < 1 || v->sender > PV_ROUTERS || v->wave_origin > PV_ROUTERS)
		return false;
	for (u32 router = 1; router <= PV_ROUTERS; router++)
		if (!pv_entry_valid(v, router))
			return false;
	return true;
}

// pv_outdated returns a router's bit if the sender's path to it ends in a link that
// is down, which the sender has yet to hear.
GLOBAL u64 pv_outdated(const struct pv_vector *v, u32 router)
{
	u32 last = v ? bpf_ntohl(v->ways[PV_INDEX(router)]) & 0xff : 0;
	return last && pv_link_down(last, router) ? PV_BIT(router) : 0;
}

// pv_compare weighs the path to a router by way of the sender against the best so
// far. Paths through a router in the set shunned do not count.
GLOBAL int pv_compare(const struct pv_vector *v, u32 router, u64 shunned)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	struct pv_state *state = at(&pv_state, 0);
	if (!v || !seed || !state)
		return 0;
	u32 way = bpf_ntohl(v->ways[PV_INDEX(router)]);
	struct pv_path path = {
		.through = bpf_be64_to_cpu(v->through[PV_INDEX(router)]) | PV_BIT(v->sender),
		.cost = (way >> 8) + seed->costs[PV_INDEX(v->sender)],
		.first = v->sender,
		.last = router == v->sender ? seed->self : way,
	};
	if (!path.last || path.through & shunned)
		path = (struct pv_path){};

	// Equal costs are told apart by the routers on the way, so that all routers
	// choose the same path between two of them.
	struct pv_path *best = &state->paths[PV_INDEX(router)];
	bool better = path.first &&
		      (!best->first || path.cost < best->cost || (path.cost == best->cost && path.through < best->through));
	bool same = path.cost == best->cost && path.through == best->through && path.last == best->last;
	if (!better && (best->first != v->sender || same))
		return 0;
	*best = path;
	return better ? PV_CHANGED : PV_WORSENED;
}

GLOBAL int pv_merge(const struct pv_vector *v, u32 self)
{
	u64 shunned = PV_BIT(self);
	u32 outcome = 0;
	for (u32 router = 1; router <= PV_ROUTERS; router++)
		shunned |= pv_outdated(v, router);
	for (u32 router = 1; router <= PV_ROUTERS; router++)
		outcome |= pv_compare(v, router, shunned);
	return outcome;
}

// pv_count_tick returns whether a neighbor has been silent long enough to ask for
// its vector. That keeps a data plane whose daemon has stopped in the network.
GLOBAL int pv_count_tick(u32 router)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	struct pv_state *state = at(&pv_state, 0);
	if (!seed || !state)
		return false;
	struct pv_peer *peer = &state->peers[PV_INDEX(router)];
	if (!seed->links[PV_INDEX(router)].port)
		peer->missed = 0;
	else if (peer->missed < PV_DEAD_TICKS)
		peer->missed++;
	return peer->missed > 2;
}

GLOBAL int pv_tick(void)
{
	u32 asks = 0;
	for (u32 router = 1; router <= PV_ROUTERS; router++)
		asks |= pv_count_tick(router);
	return asks;
}

// pv_write turns a vector into this router's own.
GLOBAL int pv_write(struct pv_vector *v, u32 asks)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!v || !state)
		return 0;
	v->flags = asks ? PV_ASKS : 0;
	v->sequence = bpf_htonl(pv_next_sequence(state));
	for (int i = 0; i < PV_ROUTERS; i++) {
		v->through[i] = bpf_cpu_to_be64(state->paths[i].through);
		v->ways[i] = bpf_htonl(state->paths[i].cost << 8 | state->paths[i].last);
	}
	return 0;
}

// pv_finish ends the work on a vector. It returns NEXT if v is now one to send.
INLINE int pv_finish(struct pv_state *state, struct pv_vector *v, u32 outcome, bool send, bool asks)
{
	if (outcome) {
		state->changes++;
		pv_choose_exits();
	}
	if (outcome || send)
		pv_write(v, asks || outcome == PV_WORSENED);
	pv_unlock(state, outcome);
	return outcome || send ? NEXT : XDP_DROP;
}

// pv_start_vector takes the daemon's empty vector, which is a tick or starts a wave.
GLOBAL int pv_start_vector(struct packet *p, struct pv_vector *v)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!p || !v || !state)
		return XDP_ABORTED;
	if (!pv_lock())
		return drop(p, PV_DROP_BUSY);
	bool asks = true;
	if (v->flags & PV_START_WAVE) {
		v->wave_origin = v->sender;
		v->wave_sequence = bpf_htonl(pv_next_sequence(state));
	} else {
		asks = pv_tick();
	}
	return pv_finish(state, v, pv_prune(), true, asks);
}

// pv_take_vector takes a neighbor's vector.
GLOBAL int pv_take_vector(struct packet *p, struct pv_vector *v, u32 self)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!p || !v || !state)
		return XDP_ABORTED;
	if (!pv_vector_valid(v))
		return drop(p, PV_DROP_MALFORMED);
	if (!pv_lock())
		return drop(p, PV_DROP_BUSY);
	struct pv_peer *sender = &state->peers[PV_INDEX(v->sender)];
	if (!pv_fresh(&sender->vector_sequence, bpf_ntohl(v->sequence))) {
		pv_unlock(state, false);
		return drop(p, PV_DROP_OLD);
	}
	state->vectors++;
	sender->missed = 0;
	u32 outcome = pv_prune();
	if (pv_adjacent(v->sender))
		outcome |= pv_merge(v, self);
	if (!v->wave_origin || v->wave_origin == self ||
	    !pv_fresh(&state->peers[PV_INDEX(v->wave_origin)].wave_sequence, bpf_ntohl(v->wave_sequence)))
		v->wave_origin = v->wave_sequence = 0;
	return pv_finish(state, v, outcome, v->wave_origin || v->flags & PV_ASKS, false);
}
