// Blink's state for a watched prefix, and what is read off it.
//
// Nothing here takes a lock. A flow stays on one processor, so it has its cell
// to itself. The window is not a counter but is read off the cells. The verdict
// is one word, which changes by compare-and-swap.
#pragma once

#include "report.h"
#include "stage2.h"

#define BLINK_CELLS 64
#define BLINK_BINS 10

// Times are in milliseconds, and wrap.
struct blink_params {
	u32 cells, threshold;
	u32 bin, idle_timeout, max_flow_age, probe_time, hold_time;
	u32 loop_duplicates;
	u32 max_reroutes, reroute_period;
	u32 sample_one_in;
	u32 unused;
};
TABLE(blink_params, struct blink_params, 1);

// blink_budget has the start of the period in its high half, and the number of
// slots that have moved since in its low half.
TABLE(blink_budget, u64, 1);

struct blink_cell {
	// flow is zero in a free cell. Else it has the flow's key in its high half,
	// and where its last segment ended in its low half.
	u64 flow;
	u32 selected_at, seen_at, retransmitted_at;
	// hop is the next hop that the last segment took.
	u16 hop;
	// retransmitted_on has the bit of the path of the last retransmission.
	u8 retransmitted_on;
	// advancing tells that the last segment ended further on than the one before.
	bool advancing;
	// duplicates counts the repeats of the last segment.
	u8 duplicates;
	// probed_in is the episode in which the flow last tested a backup.
	u8 probed_in;
};

// The values are those of asic.BlinkPhase.
enum blink_phase { BLINK_WATCHING, BLINK_PROBING, BLINK_REROUTED, BLINK_STRANDED };

union blink_verdict {
	u64 word;
	struct {
		// since is when the last failure was seen.
		u32 since;
		u8 phase;
		// stalled and probed are sets of paths.
		u8 stalled, probed;
		// episode numbers the failures, and is never zero after the first.
		u8 episode;
	};
};

struct blink_slot {
	u64 verdict;
	// paths are the groups that the verdict's sets refer to.
	u16 paths[MAX_PATHS];
	// reported_at is when a failure that moved nothing was last reported.
	u32 reported_at;
	bool monitor_only;
	struct blink_cell cells[BLINK_CELLS];
};

// The slots take memory only while they exist.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 14);
	__type(key, u32);
	__type(value, struct blink_slot);
} blink_slots SEC(".maps");

// The values are those of asic.BlinkEventKind.
enum blink_finding {
	BLINK_FAILURE = 1,
	BLINK_OBSERVED,
	BLINK_CAPPED,
	BLINK_LOOP,
	BLINK_BLACKHOLE,
	BLINK_SETTLED,
	BLINK_NO_BACKUP,
	BLINK_EXPIRED,
};

enum blink_event_kind { EVENT_BLINK = BLINK_BASE };
EXPORT(enum, blink_event_kind);

struct blink_event {
	u32 kind;
	u16 slot;
	u8 finding, path;
	u64 at;
	u32 stalled, retransmitting;
};
EXPORT(struct, blink_event);

GLOBAL int blink_report(const struct packet *p, u32 finding, u32 path, u32 stalled, u32 retransmitting)
{
	if (!p)
		return false;
	struct blink_event event = {EVENT_BLINK, p->blink_slot, finding, path, now(), stalled, retransmitting};
	return raise_event(&event, sizeof(event));
}

// blink_now is good to a scheduler tick, and much cheaper than now().
INLINE u32 blink_now(void)
{
	return (offline ? now() : bpf_ktime_get_coarse_ns()) / MILLISECOND;
}

// blink_age allows for another processor having read the clock later.
INLINE u32 blink_age(u32 t, u32 then)
{
	return then - t < 1000 ? 0 : t - then;
}

INLINE bool blink_swap(struct blink_slot *slot, union blink_verdict old, union blink_verdict new)
{
	return __sync_val_compare_and_swap(&slot->verdict, old.word, new.word) == old.word;
}

// blink_retransmitting counts the flows that have retransmitted on a path in the
// current bin of the window or the nine before.
GLOBAL u32 blink_retransmitting(const struct blink_slot *slot, u32 path, u32 t, u32 bin)
{
	u32 count = 0, window = t % bin + (BLINK_BINS - 1) * bin;
	for (int i = 0; slot && i < BLINK_CELLS; i++) {
		const struct blink_cell *cell = &slot->cells[i];
		if (blink_age(t, cell->retransmitted_at) <= window)
			count += cell->retransmitted_on >> path & 1;
	}
	return count;
}

// blink_probe_path deals the cells out over a set of paths.
GLOBAL u32 blink_probe_path(u32 cell, u32 paths)
{
	u32 turn = cell % ((paths & 1) + (paths >> 1 & 1) + (paths >> 2 & 1) + (paths >> 3 & 1));
	for (u32 path = 0; path < MAX_PATHS; path++)
		if (paths >> path & 1 && !turn--)
			return path;
	return 0;
}

// blink_is_blackhole tells whether fewer than half of the flows that have tested
// a path are advancing.
GLOBAL int blink_is_blackhole(const struct blink_slot *slot, u64 verdict, u32 path)
{
	union blink_verdict v = {verdict};
	u32 tested = 0, restarted = 0;
	for (int i = 0; slot && i < BLINK_CELLS; i++) {
		const struct blink_cell *cell = &slot->cells[i];
		if (cell->probed_in == v.episode) {
			u32 on_path = 1 << blink_probe_path(i, v.probed) >> path & 1;
			tested += on_path;
			restarted += on_path * cell->advancing;
		}
	}
	return 2 * restarted < tested;
}

// blink_translate maps a set of the slot's paths to those of the packet's tag.
// They differ once routing has changed the backups under a verdict.
GLOBAL u32 blink_translate(const struct packet *p, const struct blink_slot *slot, u32 set)
{
	const struct tag *tag = p ? at(&tags, p->tag) : 0;
	if (!tag || !slot || *(const u64 *)tag->paths == *(const u64 *)slot->paths)
		return set;
	u32 translated = 0;
	for (int was = 0; was < MAX_PATHS; was++)
		for (int is = 0; is < MAX_PATHS; is++)
			if (slot->paths[was] == tag->paths[is])
				translated |= (set >> was & 1) << is;
	return translated;
}
