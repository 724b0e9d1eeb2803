// What data-plane routing knows. Routers are numbered from 1, and router n has
// index n - 1 in every array and bit n - 1 in every set.
#pragma once

#include "notify.h"

enum pv_limit {
	PV_ROUTERS = 64,
	PV_EXITS = 256,
	PV_DEAD_TICKS = 10,
	// A next hop names the exit of prefix n, from 1, as router PV_EXIT_BASE + n.
	PV_EXIT_BASE = 256,
};
EXPORT(enum, pv_limit);

enum pv_code {
	PV_DROP_MALFORMED = PATHVECTOR_BASE,
	PV_DROP_OLD,
	PV_DROP_BUSY,
	PV_DROP_EXPORT_POLICY,
	PV_EVENT_CHANGED = PATHVECTOR_BASE,
};
EXPORT(enum, pv_code);

#define PV_INDEX(router) (((router)-1) & (PV_ROUTERS - 1))
#define PV_BIT(router) (1ULL << PV_INDEX(router))

// A link is one word, so that a packet never sees half of a change.
struct pv_link {
	u8 mac[ETH_ALEN];
	// port is zero if there is no working link to the router.
	u16 port;
} __attribute__((aligned(8)));

// The seed is the daemon's to write.
struct pv_seed {
	u32 self;
	// exits is the highest number of a prefix.
	u32 exits;
	struct pv_link links[PV_ROUTERS];
	u16 costs[PV_ROUTERS];
	// checks has a hash of each prefix, or zero where there is none. It keeps
	// routers that number their prefixes differently from believing each other.
	u16 checks[PV_EXITS];
	u8 restricted[MAX_PORTS];
};
TABLE(pv_seed, struct pv_seed, 1);

struct pv_path {
	// through has every router on the path but its start.
	u64 through;
	u32 cost;
	// first is zero if there is no path. last is the router before the end.
	u8 first, last;
	u16 unused;
};

// pv_peer is what was last heard from a router, directly or by a flood.
struct pv_peer {
	u64 offered_at;
	u32 vector_sequence, wave_sequence, offer_sequence;
	// missed counts this router's ticks since the neighbor's last vector.
	u32 missed;
};

struct pv_offer {
	u16 check;
	// relationship is zero if the router has no way out for the prefix.
	u8 relationship, length;
};

// An exit is one word too.
struct pv_exit {
	u8 router, relationship, length, unused;
} __attribute__((aligned(4)));

#define PV_CUSTOMER 1
#define PV_PROVIDER 3

// The state is the program's to write, under the lock.
struct pv_state {
	// lock is odd while it is held, and grows at each turn, so that the daemon can
	// tell whether what it has copied is whole.
	u64 lock;
	u64 vectors, offers, changes;
	// sequence numbers the messages that start here.
	u32 sequence;
	// announced is set with an event, and cleared by the daemon when it reads.
	u32 announced;
	struct pv_path paths[PV_ROUTERS];
	struct pv_exit exits[PV_EXITS];
	struct pv_peer peers[PV_ROUTERS];
};
TABLE(pv_state, struct pv_state, 1);

struct pv_offers {
	struct pv_offer of[PV_EXITS];
} __attribute__((aligned(8)));
TABLE(pv_offers, struct pv_offers, PV_ROUTERS);

static long pv_try_lock(u32 attempt, bool *taken)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!state)
		return true;
	u64 turn = READ_ONCE(state->lock) & ~1ULL;
	*taken = __sync_val_compare_and_swap(&state->lock, turn, turn + 1) == turn;
	return *taken;
}

// pv_lock spins, as bpf_spin_lock does, but lets its holder call functions. The
// holder cannot be preempted, and is done in microseconds.
GLOBAL int pv_lock(void)
{
	bool taken = false;
	bpf_loop(1 << 15, pv_try_lock, &taken, 0);
	return taken;
}

// pv_unlock also tells the daemon of a change, unless it has yet to read the last.
INLINE void pv_unlock(struct pv_state *state, bool changed)
{
	__sync_fetch_and_add(&state->lock, 1);
	u32 event = PV_EVENT_CHANGED;
	if (changed && !__sync_lock_test_and_set(&state->announced, true) && !raise_event(&event, sizeof(event)))
		WRITE_ONCE(state->announced, false);
}

// pv_next_sequence starts from the clock, so that a rebuilt data plane is unlikely
// to repeat the numbers of the one before.
INLINE u32 pv_next_sequence(struct pv_state *state)
{
	return state->sequence = (state->sequence ?: now() >> 10) + 1;
}

// pv_fresh takes a sequence number unless it is the last one or shortly before it.
// One that is far behind has wrapped, or comes from a router that restarted.
INLINE bool pv_fresh(u32 *last, u32 sequence)
{
	if (*last - sequence < 1024)
		return false;
	*last = sequence;
	return true;
}
