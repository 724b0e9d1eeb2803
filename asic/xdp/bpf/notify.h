// The hook of failure notifications, which runs while FEATURE_NOTIFY is set.
// asic.Notifier defines what it does, and docs/notifications.md the format.
#pragma once

#include "core.h"
#include "report.h"

#define ETH_P_CORE 0x88b6
#define CORE_VERSION 1
#define CORE_TYPE_NOTIFICATION 1
#define NOTIFICATION_HOLD (3500 * MILLISECOND)

// Every message of the core starts so.
struct core_header {
	u8 version;
	u8 type;
};

struct notification {
	struct core_header header;
	u8 sender;
	u8 origin;
	u8 hop_limit;
	u8 reserved[3];
	__be32 sequence;
	u8 down[32];
};

enum notify_drop { DROP_BAD_NOTIFICATION = DROP_NOT_CORE + 1, DROP_WRONG_NEIGHBOR, DROP_OLD_NOTIFICATION };
EXPORT(enum, notify_drop);

enum notify_event { EVENT_HEARD = NOTIFY_BASE };
EXPORT(enum, notify_event);

// heard is both the event, and the memory of each origin's last notification.
struct heard {
	u32 kind;
	u32 sequence;
	u64 arrived;
	u8 down[32];
	u8 origin;
};
TABLE(origins, struct heard, 256);

INLINE bool still_holds(const struct heard *heard, u64 time)
{
	return heard->origin && (s64)(time - heard->arrived) <= (s64)NOTIFICATION_HOLD;
}

// notified_down tells whether a router has reported its link to a neighbor down.
INLINE bool notified_down(u8 router, u8 neighbor)
{
	const struct heard *last = at(&origins, router);
	return last && last->down[neighbor / 8] & 0x80 >> neighbor % 8 && still_holds(last, now());
}

// accept_notification remembers and reports a notification, unless it is old.
// Two processors may both accept one, which costs only a second flood that
// every neighbor drops.
INLINE bool accept_notification(const struct notification *n)
{
	struct heard *last = at(&origins, n->origin);
	if (!last || n->origin == core_router())
		return false;
	struct heard heard;
	__builtin_memset(&heard, 0, sizeof(heard));
	heard.kind = EVENT_HEARD;
	heard.sequence = bpf_ntohl(n->sequence);
	heard.arrived = now();
	heard.origin = n->origin;
	if (still_holds(last, heard.arrived) && (s32)(heard.sequence - last->sequence) <= 0)
		return false;
	__builtin_memcpy(heard.down, n->down, sizeof(heard.down));
	*last = heard;
	// If the daemon is too far behind for this event, it gets the refresh.
	raise_event(&heard, sizeof(heard));
	return true;
}

// notify_ingress sees every frame that is neither IP nor labelled, whatever its
// destination MAC.
INLINE int notify_ingress(struct xdp_md *ctx, struct packet *p)
{
	if (p->ethertype != bpf_htons(ETH_P_CORE))
		return NEXT;
	const struct core_header *h = header(ctx, ETH_HLEN, sizeof(*h));
	if (h && h->version == CORE_VERSION && h->type != CORE_TYPE_NOTIFICATION)
		return NEXT;
	u8 neighbor = core_neighbor(p->in_port);
	if (!neighbor)
		return drop(p, DROP_NOT_CORE);
	struct ethhdr *eth = header(ctx, 0, ETH_HLEN + sizeof(struct notification));
	if (!eth)
		return drop(p, DROP_BAD_NOTIFICATION);
	struct notification *n = (void *)(eth + 1);
	if (n->header.version != CORE_VERSION || !n->origin || !n->hop_limit)
		return drop(p, DROP_BAD_NOTIFICATION);
	if (n->sender != neighbor)
		return drop(p, DROP_WRONG_NEIGHBOR);
	if (!accept_notification(n))
		return drop(p, DROP_OLD_NOTIFICATION);
	if (!--n->hop_limit)
		return XDP_DROP;
	n->sender = eth->h_source[ETH_ALEN - 1] = core_router();
	return flood(ctx, p);
}
