// The hooks of tunnels and meters, which run while FEATURE_MPLS is set.
#pragma once

#include "egress.h"
#include "stage2.h"

#define MPLS_HLEN 4

// mpls_ingress sees a labelled frame that is addressed to the port. It may set
// p->hop and end with forward. Or it may pop the label, update p->ethertype and
// p->length, and return NEXT.
INLINE int mpls_ingress(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}

// mpls_egress sees an IP packet that has a p->meter or a p->hop.label. Its TTL
// is decremented, and it fits the port's MTU with the label.
INLINE int mpls_egress(struct xdp_md *ctx, struct packet *p)
{
	return NEXT;
}
