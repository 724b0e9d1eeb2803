// Blink follows some TCP flows of a prefix. When most of them retransmit at once
// it moves the prefix to its backups, and learns from the same flows which of
// those work. Its hook runs while FEATURE_BLINK is set.
#pragma once

#include <linux/tcp.h>

#include "blink_state.h"

#define ALL_PATHS ((1 << MAX_PATHS) - 1)

// blink_may_move takes one from the number of slots that may move in a period.
INLINE bool blink_may_move(const struct blink_params *params, u32 t)
{
	u64 *budget = at(&blink_budget, 0);
	for (int tries = 0; budget && tries < 4; tries++) {
		u64 old = READ_ONCE(*budget), new = old + 1;
		if (!old || blink_age(t, old >> 32) >= params->reroute_period)
			new = (u64)t << 32 | 1;
		if ((u32)new > params->max_reroutes)
			return false;
		if (__sync_val_compare_and_swap(budget, old, new) == old)
			return true;
	}
	return false;
}

// blink_refund gives that back, when another processor has moved the slot first.
INLINE void blink_refund(void)
{
	u64 *budget = at(&blink_budget, 0);
	if (budget && (u32)READ_ONCE(*budget))
		__sync_fetch_and_add(budget, -1);
}

// blink_fail acts on the failure of the path that the traffic is on.
GLOBAL int blink_fail(struct packet *p, struct blink_slot *slot, u32 failed, u32 flows, u32 t)
{
	const struct blink_params *params = at(&blink_params, 0);
	const struct tag *tag = p ? at(&tags, p->tag) : 0;
	if (!params || !tag || !slot)
		return false;
	union blink_verdict old = {READ_ONCE(slot->verdict)};
	if (old.phase != BLINK_WATCHING && old.phase != BLINK_REROUTED)
		return false;
	union blink_verdict new = {.since = t, .phase = BLINK_PROBING, .episode = old.episode % 255 + 1};
	new.stalled = blink_translate(p, slot, old.stalled) | 1 << failed;
	for (int path = 0; path < MAX_PATHS; path++)
		if (first_good_path(p, new.stalled | (ALL_PATHS ^ 1 << path)) != NO_PATH)
			new.probed |= 1 << path;

	bool moves = new.probed && old.phase == BLINK_WATCHING;
	if (slot->monitor_only || (moves && !blink_may_move(params, t))) {
		u32 last = READ_ONCE(slot->reported_at);
		if ((!last || blink_age(t, last) >= params->idle_timeout) &&
		    __sync_val_compare_and_swap(&slot->reported_at, last, t) == last)
			blink_report(p, slot->monitor_only ? BLINK_OBSERVED : BLINK_CAPPED, failed, 0, flows);
		return false;
	}
	if (!new.probed) {
		new.phase = BLINK_STRANDED;
		new.stalled = 0;
	}
	*(u64 *)slot->paths = *(const u64 *)tag->paths;
	if (blink_swap(slot, old, new))
		blink_report(p, new.probed ? BLINK_FAILURE : BLINK_NO_BACKUP, failed, new.stalled, flows);
	else if (moves)
		blink_refund();
	return true;
}

// blink_judge holds some paths to be loops or blackholes. Blackholes are judged
// once, and end the probing. So does a loop that leaves no path.
GLOBAL int blink_judge(struct packet *p, struct blink_slot *slot, u64 verdict, u32 bad, u32 finding)
{
	if (!p || !slot)
		return false;
	union blink_verdict old = {verdict}, new = old;
	new.stalled |= bad;
	int best = first_good_path(p, blink_translate(p, slot, new.stalled));
	if (best == NO_PATH) {
		new.phase = BLINK_STRANDED;
		new.stalled = 0;
	} else if (finding == BLINK_BLACKHOLE) {
		new.phase = BLINK_REROUTED;
	}
	if (!blink_swap(slot, old, new))
		return false;
	for (int path = 0; path < MAX_PATHS; path++)
		if (bad >> path & 1)
			blink_report(p, finding, path, new.stalled, 0);
	if (new.phase == BLINK_STRANDED)
		blink_report(p, BLINK_NO_BACKUP, 0, 0, 0);
	else if (new.phase == BLINK_REROUTED)
		blink_report(p, BLINK_SETTLED, best, new.stalled, 0);
	return true;
}

// blink_run_timers lets any packet end the probing, or the verdict, when due.
INLINE void blink_run_timers(struct packet *p, struct blink_slot *slot, const struct blink_params *params, u32 t)
{
	union blink_verdict v = {READ_ONCE(slot->verdict)};
	if (v.phase == BLINK_WATCHING)
		return;
	u32 age = blink_age(t, v.since);
	if (age >= params->hold_time) {
		if (blink_swap(slot, v, (union blink_verdict){.episode = v.episode}))
			blink_report(p, BLINK_EXPIRED, 0, 0, 0);
	} else if (v.phase == BLINK_PROBING && age >= params->probe_time) {
		u32 blackholes = 0;
		for (int path = 0; path < MAX_PATHS; path++)
			blackholes |= (blink_is_blackhole(slot, v.word, path) & 1) << path;
		blink_judge(p, slot, v.word, blackholes & ~v.stalled, BLINK_BLACKHOLE);
	}
}

#define NO_CELL BLINK_CELLS

// blink_steer sets p->stalled from the verdict. While that is probing, it sends
// the flow that has a cell to the path that it is to test, and returns true.
GLOBAL int blink_steer(struct packet *p, const struct blink_slot *slot, u64 verdict, u32 cell)
{
	union blink_verdict v = {verdict};
	if (!p)
		return false;
	p->stalled = v.stalled ? blink_translate(p, slot, v.stalled) : 0;
	if (v.phase != BLINK_PROBING || cell == NO_CELL)
		return false;
	u32 avoid = p->stalled | (ALL_PATHS ^ blink_translate(p, slot, 1 << blink_probe_path(cell, v.probed)));
	if (first_good_path(p, avoid) == NO_PATH)
		return false;
	p->stalled = avoid;
	return true;
}

// A segment is a TCP packet with payload, or one that ends its flow.
struct blink_segment {
	u32 key, end;
	bool closing;
};

INLINE bool blink_parse(struct xdp_md *ctx, const struct packet *p, struct blink_segment *s)
{
	const struct tcphdr *tcp = p->protocol == IPPROTO_TCP ? transport(ctx, p, sizeof(*tcp)) : 0;
	if (!tcp || tcp->syn || tcp->doff < sizeof(*tcp) / 4 || p->in_port == HOST_PORT || p->martian)
		return false;
	s32 payload = p->ip_length - p->l4_offset - tcp->doff * 4;
	s->key = p->hash >> 32 | 1;
	s->end = bpf_ntohl(tcp->seq) + payload;
	s->closing = tcp->fin || tcp->rst;
	return payload > 0 || s->closing;
}

// blink_follow notes the next segment of a flow that has a cell. It returns true
// if that has changed the verdict.
INLINE bool blink_follow(struct packet *p, struct blink_slot *slot, u32 index, const struct blink_params *params,
			 const struct blink_segment *s, u32 t)
{
	struct blink_cell *cell = &slot->cells[index % BLINK_CELLS];
	union blink_verdict v = {READ_ONCE(slot->verdict)};
	bool testing = v.stalled && blink_steer(p, slot, v.word, index);
	int path = first_good_path(p, p->stalled);
	s32 step = s->end - (u32)cell->flow;
	// A segment that was lost on another next hop says nothing against this one.
	bool duplicate = step == 0 && cell->hop == p->hop_id && path != NO_PATH;

	WRITE_ONCE(cell->flow, (u64)s->key << 32 | s->end);
	cell->seen_at = t;
	cell->hop = p->hop_id;
	cell->advancing = step > 0;
	cell->duplicates = duplicate ? cell->duplicates + 1 : 0;
	if (testing)
		cell->probed_in = v.episode;
	if (!duplicate)
		return false;

	cell->retransmitted_at = t;
	cell->retransmitted_on = 1 << path;
	if (v.phase == BLINK_PROBING)
		return testing && cell->duplicates > params->loop_duplicates &&
		       blink_judge(p, slot, v.word, 1 << blink_probe_path(index, v.probed), BLINK_LOOP);
	u32 flows = blink_retransmitting(slot, path, t, params->bin);
	return flows >= params->threshold && blink_fail(p, slot, path, flows, t);
}

// blink_watch runs the flow selector and the detector, and steers the packet.
GLOBAL int blink_watch(struct xdp_md *ctx, struct packet *p)
{
	const struct blink_params *params = at(&blink_params, 0);
	struct blink_slot *slot = p ? at(&blink_slots, p->blink_slot) : 0;
	if (!params || !slot)
		return false;
	u32 t = blink_now();
	blink_run_timers(p, slot, params, t);

	struct blink_segment s;
	u32 index = NO_CELL;
	if (blink_parse(ctx, p, &s)) {
		u32 candidate = scale(mix(p->hash, p->hash >> 32), params->cells) % BLINK_CELLS;
		struct blink_cell *cell = &slot->cells[candidate];
		u64 flow = READ_ONCE(cell->flow);
		bool too_old = blink_age(t, cell->selected_at) >= params->max_flow_age;
		if (flow >> 32 == s.key && (s.closing || too_old)) {
			*cell = (struct blink_cell){};
		} else if (flow >> 32 == s.key) {
			if (!blink_follow(p, slot, candidate, params, &s, t))
				return true;
			index = candidate;
		} else if (!s.closing && (!flow || too_old || blink_age(t, cell->seen_at) > params->idle_timeout)) {
			blink_steer(p, slot, READ_ONCE(slot->verdict), candidate);
			first_good_path(p, p->stalled);
			*cell = (struct blink_cell){(u64)s.key << 32 | s.end, .selected_at = t, .seen_at = t, .hop = p->hop_id};
			return true;
		}
	}
	u64 verdict = READ_ONCE(slot->verdict);
	return verdict && blink_steer(p, slot, verdict, index);
}

// blink_traffic counts sampled segments by the route that they took.
struct blink_route {
	u32 address[4];
	u16 family, length;
};
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 16);
	__type(key, struct blink_route);
	__type(value, u64);
} blink_traffic SEC(".maps");

GLOBAL int blink_sample(struct xdp_md *ctx, struct packet *p, u64 weight)
{
	struct blink_segment s;
	if (!p || !blink_parse(ctx, p, &s) || s.closing)
		return false;
	struct blink_route route = {.family = p->family, .length = p->prefix_length};
	for (int i = 0, bits = p->prefix_length; i < 4 && bits > 0; i++, bits -= 32)
		route.address[i] = bits >= 32 ? p->dst[i] : p->dst[i] & bpf_htonl(~0U << (32 - bits));
	u64 *count = bpf_map_lookup_elem(&blink_traffic, &route);
	if (count)
		__sync_fetch_and_add(count, weight);
	return count || !bpf_map_update_elem(&blink_traffic, &route, &weight, BPF_NOEXIST);
}

// blink sees a packet between the stages, and sets p->stalled.
INLINE void blink(struct xdp_md *ctx, struct packet *p)
{
	if (p->blink_slot)
		blink_watch(ctx, p);
	const struct blink_params *params = p->protocol == IPPROTO_TCP ? at(&blink_params, 0) : 0;
	if (params && params->sample_one_in && !scale(mix(p->hash, p->serial), params->sample_one_in))
		blink_sample(ctx, p, params->sample_one_in);
}
