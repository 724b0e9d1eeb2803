// The hooks of data-plane routing, which run while FEATURE_PATHVECTOR is set.
#pragma once

#include "report.h"

// pathvector_ingress sees the frames that notify_ingress lets go on.
INLINE int pathvector_ingress(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}

// pathvector_exit sees a packet between the stages, and may change its p->tag.
INLINE int pathvector_exit(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}

// pathvector_resolve turns p->hop from ACTION_TO_ROUTER into ACTION_FORWARD. It
// returns false if there is no path to p->hop.router.
INLINE bool pathvector_resolve(struct packet *p)
{
	return false;
}
