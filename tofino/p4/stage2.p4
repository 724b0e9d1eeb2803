// Stage 2: from a tag to a live next hop. asic.Resolve is its definition.
//
// The tag gives four paths and eight AS links. Each is looked up in the failure
// state, all at once, and one set of ternary rules then picks the first good
// path. A path's group is a spread: a division of the flow hash among next hops.

// Link forgets the advice about an AS link, unless the link is diverted.
control Link(inout link_t link) {
    action heed() {}

    action forget() {
        link.advice = 0;
    }

    table diverted {
        key = { link.id: exact; }
        actions = { heed; @defaultonly forget; }
        const default_action = forget();
        size = 4096;
    }

    apply {
        diverted.apply();
    }
}

// Path has entries only for the groups that are in trouble: those without a
// good member, and those that need another spread for the prefixes that FANcY
// has flagged on some set of ports.
control Path(inout bit<12> spread, in bit<8> flagged_on, inout bit<1> bad) {
    action unfit() {
        bad = 1;
    }

    action respread(bit<12> other) {
        spread = other;
    }

    table health {
        key = {
            spread: ternary @name("group");
            flagged_on: ternary @name("flagged_on");
        }
        actions = { unfit; respread; }
        size = 2560;
    }

    apply {
        health.apply();
    }
}

control Stage2(inout headers_t hdr, inout metadata_t md) {
    Link() link0;
    Link() link1;
    Link() link2;
    Link() link3;
    Link() link4;
    Link() link5;
    Link() link6;
    Link() link7;
    Path() path0;
    Path() path1;
    Path() path2;
    Path() path3;

    action paths(
            bit<12> group0, bit<12> group1, bit<12> group2, bit<12> group3,
            bit<12> id0, bit<8> advice0, bit<12> id1, bit<8> advice1,
            bit<12> id2, bit<8> advice2, bit<12> id3, bit<8> advice3,
            bit<12> id4, bit<8> advice4, bit<12> id5, bit<8> advice5,
            bit<12> id6, bit<8> advice6, bit<12> id7, bit<8> advice7) {
        md.spread = group0;
        md.spread0 = group0;
        md.spread1 = group1;
        md.spread2 = group2;
        md.spread3 = group3;
        md.link0 = {id0, advice0};
        md.link1 = {id1, advice1};
        md.link2 = {id2, advice2};
        md.link3 = {id3, advice3};
        md.link4 = {id4, advice4};
        md.link5 = {id5, advice5};
        md.link6 = {id6, advice6};
        md.link7 = {id7, advice7};
    }

    table tags {
        key = { md.tag: exact; }
        actions = { paths; }
        size = 16384;
    }

    // The driver numbers the sets of ports on which entries are flagged.
    action flag(bit<8> ports) {
        md.flagged_on = ports;
    }

    table flags {
        key = { hdr.bridged.entry: exact; }
        actions = { flag; }
        size = 4096;
    }

    action take0() {
        md.spread = md.spread0;
        md.path = 1;
    }

    action take1() {
        md.spread = md.spread1;
        md.path = 2;
    }

    action take2() {
        md.spread = md.spread2;
        md.path = 4;
    }

    action take3() {
        md.spread = md.spread3;
        md.path = 8;
    }

    action stay() {
        md.path = 1;
    }

    // The driver writes these rules once. They do not depend on the routes.
    table choose {
        key = {
            md.lane: ternary;
            md.stalled: ternary;
            md.bad0: ternary;
            md.bad1: ternary;
            md.bad2: ternary;
            md.bad3: ternary;
            md.link0.advice: ternary;
            md.link1.advice: ternary;
            md.link2.advice: ternary;
            md.link3.advice: ternary;
            md.link4.advice: ternary;
            md.link5.advice: ternary;
            md.link6.advice: ternary;
            md.link7.advice: ternary;
        }
        actions = { take0; take1; take2; take3; @defaultonly stay; }
        const default_action = stay();
        size = 64;
    }

    action member(bit<12> id, bit<10> meter) {
        md.next_hop = id;
        md.meter = meter;
    }

    table spreads {
        key = {
            md.spread: exact;
            md.hash[7:0]: lpm;
        }
        actions = { member; }
        size = 8192;
    }

    // The length is given twice, since no instruction adds one to a parameter.
    action forward(bit<8> port, PortId_t dev_port, bit<48> mac, bit<20> label, bit<16> mtu, bit<16> too_long) {
        md.hop_action = HOP_FORWARD;
        md.dev_port = dev_port;
        md.mac = mac;
        md.label = label;
        md.room = too_long |-| md.ip_length;
        hdr.bridged.port = port;
        hdr.to_cpu.mtu = mtu;
    }

    action handle(bit<3> how) {
        md.hop_action = how;
    }

    table next_hops {
        key = { md.next_hop: exact; }
        actions = { forward; handle; }
        size = 4096;
    }

    apply {
        tags.apply();
        flags.apply();
        link0.apply(md.link0);
        link1.apply(md.link1);
        link2.apply(md.link2);
        link3.apply(md.link3);
        link4.apply(md.link4);
        link5.apply(md.link5);
        link6.apply(md.link6);
        link7.apply(md.link7);
        path0.apply(md.spread0, md.flagged_on, md.bad0);
        path1.apply(md.spread1, md.flagged_on, md.bad1);
        path2.apply(md.spread2, md.flagged_on, md.bad2);
        path3.apply(md.spread3, md.flagged_on, md.bad3);
        choose.apply();
        if (md.fate == ROUTED) {
            spreads.apply();
        }
        next_hops.apply();
    }
}
