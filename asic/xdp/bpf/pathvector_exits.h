// Exit selection: every router floods what it can offer, and each chooses alone.
#pragma once

#include "pathvector_state.h"

// The offers of a router, after the Ethernet header.
struct pv_offer_message {
	u8 version, type, sender, origin;
	__be32 sequence;
	struct pv_offers offers;
};
EXPORT(struct, pv_offer_message);

// PV_OFFER_HOLD is the silence after which any sequence number is believed.
#define PV_OFFER_HOLD (3500 * MILLISECOND)
#define PV_NO_RANK (~0ULL)

// pv_rank orders the offers for a prefix; the lowest wins. Its bytes, from the top,
// are the relationship, the length, four of cost, and the router.
GLOBAL u64 pv_rank(u32 prefix, u32 router)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	const struct pv_state *state = at(&pv_state, 0);
	const struct pv_offers *offers = at(&pv_offers, PV_INDEX(router));
	if (!seed || !state || !offers)
		return PV_NO_RANK;
	struct pv_offer offer = offers->of[prefix % PV_EXITS];
	struct pv_path path = state->paths[PV_INDEX(router)];
	if (!offer.relationship || offer.check != seed->checks[prefix % PV_EXITS] || (router != seed->self && !path.first))
		return PV_NO_RANK;
	return (u64)offer.relationship << 48 | (u64)offer.length << 40 | (u64)path.cost << 8 | (u8)router;
}

// pv_choose_exit returns whether the prefix's exit has changed.
GLOBAL int pv_choose_exit(u32 prefix)
{
	struct pv_state *state = at(&pv_state, 0);
	if (!state)
		return false;
	u64 best = PV_NO_RANK;
	for (u32 router = 1; router <= PV_ROUTERS; router++) {
		u64 rank = pv_rank(prefix, router);
		best = rank < best ? rank : best;
	}
	struct pv_exit exit = {};
	if (best != PV_NO_RANK)
		exit = (struct pv_exit){.router = best, .relationship = best >> 48, .length = best >> 40};
	u32 *word = (u32 *)&state->exits[prefix % PV_EXITS], old = *word;
	WRITE_ONCE(*word, *(u32 *)&exit);
	return *word != old;
}

GLOBAL int pv_choose_exits(void)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	u32 changed = 0;
	for (u32 prefix = 0; seed && prefix < PV_EXITS && prefix < seed->exits; prefix++)
		changed |= pv_choose_exit(prefix);
	return changed;
}

GLOBAL int pv_offers_valid(const struct pv_offer_message *m)
{
	if (!m || m->origin < 1 || m->origin > PV_ROUTERS)
		return false;
	for (int i = 0; i < PV_EXITS; i++)
		if (m->offers.of[i].relationship > PV_PROVIDER)
			return false;
	return true;
}

// pv_keep_offers stores a message's offers, and returns nonzero if they are news.
GLOBAL u64 pv_keep_offers(const struct pv_offer_message *m)
{
	u64 *kept = m ? at(&pv_offers, PV_INDEX(m->origin)) : 0, differences = 0;
	for (int i = 0; kept && i < sizeof(m->offers) / sizeof(*kept); i++) {
		u64 word = ((const u64 *)&m->offers)[i];
		differences |= kept[i] ^ word;
		kept[i] = word;
	}
	return differences;
}

// pv_take_offers returns NEXT if the message is to be flooded on.
GLOBAL int pv_take_offers(struct packet *p, struct pv_offer_message *m)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	struct pv_state *state = at(&pv_state, 0);
	if (!p || !m || !seed || !state)
		return XDP_ABORTED;
	if (!pv_offers_valid(m))
		return drop(p, PV_DROP_MALFORMED);
	if (!pv_lock())
		return drop(p, PV_DROP_BUSY);
	struct pv_peer *origin = &state->peers[PV_INDEX(m->origin)];
	u32 sequence = bpf_ntohl(m->sequence);
	bool fresh = true;
	if (p->in_port == HOST_PORT)
		m->sequence = bpf_htonl(pv_next_sequence(state));
	else
		fresh = m->origin != seed->self &&
			((s32)(sequence - origin->offer_sequence) > 0 || !origin->offered_at || now() - origin->offered_at > PV_OFFER_HOLD);
	bool changed = false;
	if (fresh) {
		origin->offer_sequence = sequence;
		origin->offered_at = now();
		state->offers++;
		// The daemon's own message may follow a change of the seed.
		changed = (pv_keep_offers(m) || p->in_port == HOST_PORT) && pv_choose_exits();
	}
	pv_unlock(state, changed);
	return fresh ? NEXT : drop(p, PV_DROP_OLD);
}
