// The core: the neighbors that are trusted with labels and notifications.
#pragma once

#include "ports.h"

struct core {
	u8 router;
	// neighbors has the router at the end of each port, or zero.
	u8 neighbors[MAX_PORTS];
} __attribute__((aligned(8)));
TABLE(core, struct core, 1);

enum core_drop { DROP_NOT_CORE = NOTIFY_BASE };
EXPORT(enum, core_drop);

// core_neighbor returns the router at the end of a port, or zero outside the core.
INLINE u8 core_neighbor(u32 port)
{
	const struct core *c = at(&core, 0);
	return c ? READ_ONCE(c->neighbors[port % MAX_PORTS]) : 0;
}

INLINE u8 core_router(void)
{
	const struct core *c = at(&core, 0);
	return c ? READ_ONCE(c->router) : 0;
}
