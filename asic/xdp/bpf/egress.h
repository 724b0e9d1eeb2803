// Egress puts a frame on its way to a next hop.
#pragma once

#include "fancy.h"
#include "ports.h"

// forward addresses the frame to p->hop and sends it. Nothing after this drops
// a frame by choice.
INLINE int forward(struct xdp_md *ctx, struct packet *p)
{
	const struct port *port = at(&ports, p->hop.port);
	u16 *macs = header(ctx, 0, ETH_HLEN);
	if (!port || !macs)
		return drop(p, DROP_TRANSMIT);
#pragma unroll
	for (int i = 0; i < ETH_ALEN / 2; i++) {
		macs[i] = ((const u16 *)p->hop.mac)[i];
		macs[ETH_ALEN / 2 + i] = ((const u16 *)port->mac)[i];
	}
	if (p->features & FEATURE_FANCY)
		fancy_egress(ctx, p);
	return transmit(ctx, p, p->hop.port);
}
