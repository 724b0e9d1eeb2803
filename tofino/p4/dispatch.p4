// Dispatch settles a packet's fate, counts it, and sends it on its way. Nothing
// before it changes a frame that the kernel may want to see.

control Settle(inout metadata_t md) {
    action end(fate_t fate) {
        md.fate = fate;
    }

    table outcome {
        key = {
            md.hop_action: ternary;
            md.martian: ternary;
            md.tag: ternary;
            md.audience: ternary;
            md.ttl: ternary;
            md.room: ternary;
            md.color: ternary;
        }
        actions = { end; }
        const entries = {
            (HOP_LOCAL,   _, _, _,          _,          _, _):   end(PUNT_LOCAL);
            (_,           1, _, _,          _,          _, _):   end(DROP_MARTIAN);
            (_,           _, 0, _,          _,          _, _):   end(PUNT_NO_ROUTE);
            (HOP_GLEAN,   _, _, _,          _,          _, _):   end(PUNT_GLEAN);
            (HOP_DISCARD, _, _, _,          _,          _, _):   end(DROP_DISCARD);
            (HOP_FORWARD, _, _, FOR_ROUTER, 0 &&& 0xfe, _, _):   end(PUNT_EXPIRED);
            (HOP_FORWARD, _, _, _,          _,          0, _):   end(PUNT_TOO_BIG);
            (HOP_FORWARD, _, _, _,          _,          _, RED): end(DROP_OVER_RATE);
            (HOP_FORWARD, _, _, _,          _,          _, _):   end(ROUTED);
        }
        const default_action = end(DROP_NO_NEXT_HOP);
        size = 16;
    }

    apply {
        if (md.fate == ROUTED) {
            outcome.apply();
        } else if (md.fate == FLOODED) {
            md.fate = md.notice_fate;
        }
    }
}

control Dispatch(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_t intr,
        inout ingress_intrinsic_metadata_for_deparser_t deparse,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    // These are indexed by port and fate, so that a flood of one kind on one port
    // starves nothing else of the CPU.
    Counter<bit<64>, bit<13>>(8192, CounterType_t.PACKETS_AND_BYTES) fates;
    Meter<bit<11>>(2048, MeterType_t.PACKETS) policers;
    Counter<bit<64>, bit<11>>(2048, CounterType_t.PACKETS) policed;
    Hash<bit<13>>(HashAlgorithm_t.IDENTITY) fate_index;
    Hash<bit<11>>(HashAlgorithm_t.IDENTITY) policer_index;
    Hash<bit<11>>(HashAlgorithm_t.IDENTITY) policed_index;

    action send() {
        tm.ucast_egress_port = md.dev_port;
        tm.qid[2:0] = md.class;
        hdr.to_cpu.setInvalid();
        hdr.bridged.fate = md.fate;
        hdr.ethernet.dst = md.mac;
        hdr.vlan.setInvalid();
    }

    action punt(QueueId_t queue) {
        tm.bypass_egress = 1;
        tm.qid = queue;
        hdr.bridged.setInvalid();
        hdr.to_cpu.fate = md.fate;
        hdr.to_cpu.port = md.port;
        hdr.to_cpu.pad = 0;
        hdr.to_cpu.dev_port = intr.ingress_port;
        hdr.to_cpu.unused = 0;
        hdr.to_cpu.ether_type = ETHERTYPE_CPU;
    }

    action obey_cpu() {
        tm.ucast_egress_port = hdr.from_cpu.dev_port;
        tm.bypass_egress = 1;
        tm.qid = 7;
        hdr.to_cpu.setInvalid();
        hdr.bridged.setInvalid();
    }

    // Group 1 has the core ports. The unicast copy tells the driver.
    action flood() {
        tm.mcast_grp_a = 1;
        tm.qid = 7;
        hdr.to_cpu.setInvalid();
        hdr.bridged.fate = md.fate;
        hdr.bridged.came_from = intr.ingress_port;
    }

    action drop() {
        deparse.drop_ctl = 1;
    }

    table exit_by {
        key = { md.fate: ternary; }
        actions = { send; punt; obey_cpu; flood; @defaultonly drop; }
        const entries = {
            ROUTED: send();
            SWAPPED: send();
            SENT_BY_CPU: obey_cpu();
            FLOODED: flood();
            PUNT_CONTROL: punt(7);
            PUNT_LOCAL: punt(7);
            0 &&& 0xf8: punt(0);
        }
        const default_action = drop();
        size = 8;
    }

    action age4(bit<16> step) {
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        hdr.ipv4.checksum = hdr.ipv4.checksum + step;
    }

    action age6() {
        hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
    }

    // RFC 1624, with the carry looked up, since the adder does not wrap it around.
    table ttl {
        key = {
            hdr.ipv4.isValid(): ternary;
            hdr.ipv4.checksum: ternary;
        }
        actions = { age4; @defaultonly age6; }
        const entries = {
            (true, 0xff00 &&& 0xff00): age4(0x0101);
            (true, 0xfeff): age4(0x0101);
            (true, _): age4(0x0100);
        }
        const default_action = age6();
        size = 4;
    }

    action count() {
        fates.count(fate_index.get({md.port, md.fate[4:0]}));
    }

    action police() {
        md.punt_color = policers.execute(policer_index.get({md.port, md.fate[2:0]}));
    }

    action refuse() {
        policed.count(policed_index.get({md.port, md.fate[2:0]}));
        deparse.drop_ctl = 1;
    }

    apply {
        count();
        exit_by.apply();
        if (md.fate == ROUTED) {
            if (md.audience == FOR_ROUTER) {
                ttl.apply();
            }
        } else if (md.fate[7:3] == 0) {
            police();
            if (md.punt_color == RED) {
                refuse();
            }
        }
    }
}
