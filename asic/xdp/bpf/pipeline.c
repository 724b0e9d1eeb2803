//go:build ignore

// The forwarding pipeline, from top to bottom.

#include "blink.h"
#include "checksum.h"
#include "egress.h"
#include "fancy.h"
#include "ingress.h"
#include "ip.h"
#include "mpls.h"
#include "notify.h"
#include "pathvector.h"
#include "stage1.h"
#include "stage2.h"

// STAGE runs a stage, and returns its verdict if it has one.
#define STAGE(call)                     \
	do {                            \
		int verdict = (call);   \
		if (verdict != NEXT)    \
			return verdict; \
	} while (0)

INLINE int too_big(struct xdp_md *ctx, struct packet *p, u32 mtu)
{
	const struct iphdr *ip = header(ctx, ETH_HLEN, sizeof(*ip));
	bool may_fragment = p->family == IPV4 && ip && !(ip->frag_off & bpf_htons(IP_DONT_FRAGMENT));
	return except(ctx, p, may_fragment ? EXCEPTION_FRAGMENT : EXCEPTION_TOO_BIG, mtu);
}

// send_ip sends a packet to the neighbor in p->hop.
INLINE int send_ip(struct xdp_md *ctx, struct packet *p)
{
	const struct port *port = at(&ports, p->hop.port);
	if (!port || !port->ifindex)
		return drop(p, DROP_NO_NEXT_HOP);
	if (p->in_flags & PORT_PARTIAL_CHECKSUMS && looks_unfinished(ctx, p))
		finish_checksum(ctx, p);
	if (p->in_port != HOST_PORT) {
		if (p->ttl <= 1)
			return except(ctx, p, EXCEPTION_TTL, 0);
		decrement_ttl(ctx, p);
	}
	u32 mtu = port->mtu - (p->hop.label ? MPLS_HLEN : 0);
	if (p->ip_length > mtu)
		return too_big(ctx, p, mtu);
	if (p->features & FEATURE_MPLS && (p->hop.label || p->meter))
		STAGE(mpls_egress(ctx, p));
	return forward(ctx, p);
}

INLINE int act(struct xdp_md *ctx, struct packet *p)
{
	if (p->martian && p->hop.action != ACTION_LOCAL)
		return drop(p, DROP_MARTIAN);
	switch (p->hop.action) {
	case ACTION_FORWARD:
		return send_ip(ctx, p);
	case ACTION_GLEAN:
	case ACTION_LOCAL:
		return punt(ctx, p);
	case ACTION_DISCARD:
		return drop(p, DROP_DISCARD);
	case ACTION_FORBID:
		return drop(p, PV_DROP_EXPORT_POLICY);
	default:
		return drop(p, DROP_NO_NEXT_HOP);
	}
}

// route takes a parsed IP packet through both stages.
INLINE int route(struct xdp_md *ctx, struct packet *p)
{
	if (!stage1(p)) {
		if (p->martian)
			return drop(p, DROP_MARTIAN);
		raise_exception(ctx, p, EXCEPTION_NO_ROUTE, 0);
		return drop(p, DROP_NO_ROUTE);
	}
	if (p->features & FEATURE_BLINK)
		blink(ctx, p);
	return stage2(p) ? act(ctx, p) : drop(p, DROP_NO_NEXT_HOP);
}

// not_ip offers a frame to the features that have an ethertype of their own.
GLOBAL int not_ip(struct xdp_md *ctx, struct packet *p)
{
	if (!p)
		return XDP_ABORTED;
	if (p->ethertype == bpf_htons(ETH_P_MPLS_UC))
		return p->features & FEATURE_MPLS && p->for_us ? mpls_ingress(ctx, p) : NEXT;
	if (p->features & FEATURE_NOTIFY)
		STAGE(notify_ingress(ctx, p));
	return p->features & FEATURE_PATHVECTOR ? pathvector_ingress(ctx, p) : NEXT;
}

SEC("xdp.frags")
int nosd_pipeline(struct xdp_md *ctx)
{
	prefetch_route(ctx);
	struct packet packet = {}, *p = &packet;
	STAGE(ingress(ctx, p));
	if (p->features & FEATURE_FANCY && p->in_port != HOST_PORT)
		STAGE(fancy_ingress(ctx, p));
	if (p->ethertype != bpf_htons(ETH_P_IP) && p->ethertype != bpf_htons(ETH_P_IPV6))
		STAGE(not_ip(ctx, p));
	if (!p->for_us)
		return punt(ctx, p);
	STAGE(parse_ip(ctx, p));
	return route(ctx, p);
}

// The program calls no helper that is reserved for GPL code.
char _license[] SEC("license") = "Apache-2.0";
