// The hook of failure notifications, which runs while FEATURE_NOTIFY is set.
#pragma once

#include "report.h"

// notify_ingress sees every frame that is neither IP nor labelled, whatever its
// destination MAC.
INLINE int notify_ingress(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}
