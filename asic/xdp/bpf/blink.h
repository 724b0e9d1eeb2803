// Blink's hook, which runs while FEATURE_BLINK is set.
#pragma once

#include "stage2.h"

// blink sees a packet between the stages, and sets p->stalled.
INLINE void blink(struct xdp_md *ctx, struct packet *p)
{
}
