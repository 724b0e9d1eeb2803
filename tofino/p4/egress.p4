// Egress sees only what is forwarded or flooded. It gives a frame the address
// and the VLAN of its port.

parser EgressParser(
        packet_in pkt,
        out egress_headers_t hdr,
        out egress_metadata_t md,
        out egress_intrinsic_metadata_t intr) {
    state start {
        pkt.extract(intr);
        pkt.extract(hdr.bridged);
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.ether_type);
        transition select(hdr.bridged.fate) {
            FLOODED: notice;
            default: accept;
        }
    }

    state notice {
        pkt.extract(hdr.notice);
        transition accept;
    }
}

control Egress(
        inout egress_headers_t hdr,
        inout egress_metadata_t md,
        in egress_intrinsic_metadata_t intr,
        in egress_intrinsic_metadata_from_parser_t parsed,
        inout egress_intrinsic_metadata_for_deparser_t deparse,
        inout egress_intrinsic_metadata_for_output_port_t output) {
    FancySend() fancy;
    Relay() relay;
    Counter<bit<64>, bit<8>>(256, CounterType_t.PACKETS_AND_BYTES) sent;

    action plain(bit<32> src_high, bit<16> src_low) {
        hdr.ethernet.src_high = src_high;
        hdr.ethernet.src_low = src_low;
    }

    action tagged(bit<32> src_high, bit<16> src_low, bit<12> vlan) {
        plain(src_high, src_low);
        hdr.vlan.setValid();
        hdr.vlan.ether_type = ETHERTYPE_VLAN;
        hdr.vlan.pcp_dei = 0;
        hdr.vlan.id = vlan;
    }

    action drop() {
        deparse.drop_ctl = 1;
    }

    table ports {
        key = { hdr.bridged.port: exact; }
        actions = { plain; tagged; @defaultonly drop; }
        const default_action = drop();
        size = 256;
    }

    action record(bit<48> first, bit<32> second, bit<16> third) {
        hdr.ethernet.dst = first;
        hdr.ethernet.src_high = second;
        hdr.ethernet.src_low = third;
    }

    // No packet comes here. The driver keeps in this table what it could not work
    // out again from the others, such as weights and the names of ports. So the
    // record lives and dies with what it describes, and a new daemon adopts both.
    // It is kept out of the first stages, whose action data bus is full.
    @stage(5)
    table ledger {
        key = { hdr.bridged.entry: exact; }
        actions = { record; }
        size = 24576;
    }

    apply {
        if (hdr.bridged.fate == FLOODED) {
            relay.apply(hdr, intr, deparse);
        } else if (hdr.bridged.fate == SENT_BY_CPU) {
            ledger.apply();
        } else {
            ports.apply();
            sent.count(hdr.bridged.port, BRIDGED_BYTES);
            if (hdr.bridged.fate == ROUTED) {
                fancy.apply(hdr);
            }
        }
    }
}

control EgressDeparser(
        packet_out pkt,
        inout egress_headers_t hdr,
        in egress_metadata_t md,
        in egress_intrinsic_metadata_for_deparser_t deparse) {
    apply {
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.vlan);
        pkt.emit(hdr.ether_type);
        pkt.emit(hdr.notice);
    }
}
