// FANcY's hooks, which run while FEATURE_FANCY is set.
#pragma once

#include "report.h"

// fancy_ingress sees every frame of a port before any other stage does.
INLINE int fancy_ingress(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}

// fancy_flagged tells stage 2 whether the packet's entry is flagged on a port.
INLINE bool fancy_flagged(struct packet *p, u32 port)
{
	return false;
}

// fancy_egress sees a frame that is addressed and about to leave by p->hop.port.
// A frame that was switched by its label has not been through stage 1, and its
// p->tag is zero.
INLINE void fancy_egress(struct xdp_md *ctx, struct packet *p)
{
}
