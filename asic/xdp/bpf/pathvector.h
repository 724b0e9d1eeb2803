// The hooks of data-plane routing, which run while FEATURE_PATHVECTOR is set.
// docs/pathvector.md has the protocol and its wire format.
#pragma once

#include "pathvector_paths.h"

enum pv_type { PV_TYPE_VECTOR = 2, PV_TYPE_OFFERS = 3 };
EXPORT(enum, pv_type);

// A message is worked on outside its frame, where it is aligned.
union pv_message {
	struct pv_vector vector;
	struct pv_offer_message offers;
};
PER_CPU(pv_scratch, union pv_message, 1);

struct pv_header {
	u8 version, type, sender;
};

// pv_pass_on puts a message back in its frame, as this router's, and floods it.
INLINE int pv_pass_on(struct xdp_md *ctx, struct packet *p, union pv_message *m, u32 size, u32 self)
{
	struct ethhdr *eth = header(ctx, 0, ETH_HLEN);
	if (!eth)
		return XDP_ABORTED;
	eth->h_source[ETH_ALEN - 1] = m->vector.sender = self;
	return bpf_xdp_store_bytes(ctx, ETH_HLEN, m, size) ? drop(p, DROP_TRANSMIT) : flood(ctx, p);
}

// pathvector_ingress sees the frames that notify_ingress lets go on.
GLOBAL int pathvector_ingress(struct xdp_md *ctx, struct packet *p)
{
	const struct pv_header *h = header(ctx, ETH_HLEN, sizeof(*h));
	const struct pv_seed *seed = at(&pv_seed, 0);
	union pv_message *m = at(&pv_scratch, 0);
	if (!p || !seed || !m || p->ethertype != bpf_htons(ETH_P_CORE))
		return NEXT;
	if (!h || h->version != CORE_VERSION)
		return drop(p, PV_DROP_MALFORMED);
	u32 type = h->type, self = seed->self;
	u32 neighbor = core_neighbor(p->in_port);
	if (p->in_port != HOST_PORT && (!neighbor || h->sender != neighbor))
		return drop(p, neighbor ? DROP_WRONG_NEIGHBOR : DROP_NOT_CORE);
	if (type == PV_TYPE_VECTOR && !bpf_xdp_load_bytes(ctx, ETH_HLEN, m, sizeof(m->vector))) {
		int verdict = p->in_port == HOST_PORT ? pv_start_vector(p, &m->vector) : pv_take_vector(p, &m->vector, self);
		return verdict == NEXT ? pv_pass_on(ctx, p, m, sizeof(m->vector), self) : verdict;
	}
	if (type == PV_TYPE_OFFERS && !bpf_xdp_load_bytes(ctx, ETH_HLEN, m, sizeof(m->offers))) {
		int verdict = pv_take_offers(p, &m->offers);
		return verdict == NEXT ? pv_pass_on(ctx, p, m, sizeof(m->offers), self) : verdict;
	}
	return drop(p, PV_DROP_MALFORMED);
}

// pathvector_resolve turns p->hop from ACTION_TO_ROUTER into ACTION_FORWARD, or
// into ACTION_FORBID. It returns false if there is no path to p->hop.router.
INLINE bool pathvector_resolve(struct packet *p)
{
	const struct pv_seed *seed = at(&pv_seed, 0);
	const struct pv_state *state = at(&pv_state, 0);
	if (!seed || !state)
		return false;
	u32 router = p->hop.router;
	if (router > PV_EXIT_BASE) {
		u32 word = READ_ONCE(*(const u32 *)&state->exits[(router - PV_EXIT_BASE - 1) % PV_EXITS]);
		struct pv_exit exit = *(struct pv_exit *)&word;
		if (exit.relationship > PV_CUSTOMER && seed->restricted[p->in_port % MAX_PORTS]) {
			p->hop.action = ACTION_FORBID;
			return true;
		}
		router = exit.router;
	}
	u32 first = router && router <= PV_ROUTERS ? READ_ONCE(state->paths[PV_INDEX(router)].first) : 0;
	u64 word = first ? READ_ONCE(*(const u64 *)&seed->links[PV_INDEX(first)]) : 0;
	if (!word)
		return false;
	// A link is laid out like the start of a next hop.
	*(u64 *)&p->hop = word;
	p->hop.action = ACTION_FORWARD;
	return true;
}
