// nosd's pipeline for Tofino 1, from top to bottom. docs/tofino.md explains it.

#include <core.p4>
#include <tna.p4>

#include "headers.p4"
#include "parser.p4"
#include "admit.p4"
#include "stage1.p4"
#include "stage2.p4"
#include "dispatch.p4"
#include "tunnel.p4"
#include "notice.p4"
#include "fancy.p4"
#include "blink.p4"
#include "egress.p4"

// The chip walks its tables in one order, so nothing else can run in a stage that
// lies wholly inside an if. That is why the controls repeat their conditions
// instead of nesting them.
//
// Metadata starts at zero, which in each field means "none".
@pa_auto_init_metadata
control Ingress(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_t intr,
        in ingress_intrinsic_metadata_from_parser_t parsed,
        inout ingress_intrinsic_metadata_for_deparser_t deparse,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    FancyReceive() fancy;
    Admit() admit;
    Labels() labels;
    Screen() screen;
    Notices() notices;
    Stage1() stage1;
    BlinkFollow() follow;
    Stage2() stage2;
    BlinkJudge() judge;
    Meters() meters;
    Settle() settle;
    Dispatch() dispatch;
    Tunnels() tunnels;

    apply {
        // Both are filled in along the way, and dispatch keeps at most one.
        hdr.to_cpu.setValid();
        hdr.bridged.setValid();

        fancy.apply(hdr, md, intr);
        admit.apply(hdr, md, intr, tm);
        labels.apply(hdr, md);
        screen.apply(hdr, md, parsed);
        notices.apply(hdr, md, parsed);
        stage1.apply(hdr, md);
        follow.apply(hdr, md, intr, parsed);
        stage2.apply(hdr, md);
        judge.apply(md, intr, deparse);
        meters.apply(md);
        settle.apply(md);
        if (md.again == 0) {
            dispatch.apply(hdr, md, intr, deparse, tm);
            tunnels.apply(hdr, md);
        }
    }
}

Pipeline(IngressParser(), Ingress(), IngressDeparser(), EgressParser(), Egress(), EgressDeparser()) pipe;

Switch(pipe) main;
