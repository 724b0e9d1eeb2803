// MPLS tunnels with one label, and the meters of the flows that enter them.

// What a frame has beside its IP packet, on a port without a VLAN.
const bit<32> ETHERNET_OVERHEAD = 18;

control Labels(inout headers_t hdr, inout metadata_t md) {
    action swap(bit<11> counter, bit<8> port, PortId_t dev_port, bit<48> mac, bit<20> label) {
        md.label_action = LABEL_SWAP;
        md.label_counter = counter;
        md.dev_port = dev_port;
        md.class = hdr.mpls.class;
        md.mac = mac;
        md.label = label;
        hdr.bridged.port = port;
    }

    action pop(bit<11> counter) {
        md.label_action = LABEL_POP;
        md.label_counter = counter;
    }

    table incoming {
        key = { hdr.mpls.label: exact; }
        actions = { swap; pop; }
        size = 2048;
    }

    apply {
        if (hdr.mpls.isValid() && hdr.mpls.bottom == 1) {
            incoming.apply();
        }
    }
}

control Meters(inout metadata_t md) {
    Meter<bit<10>>(1024, MeterType_t.BYTES) buckets;

    action classify(bit<3> class) {
        md.class = class;
    }

    action police(bit<3> class, bit<10> bucket) {
        md.class = class;
        md.color = buckets.execute(index = bucket, adjust_byte_count = ETHERNET_OVERHEAD);
    }

    action refuse() {
        md.color = RED;
    }

    table flows {
        key = { md.meter: exact; }
        actions = { classify; police; refuse; }
        size = 1024;
    }

    apply {
        flows.apply();
    }
}

// Tunnels changes and counts the labels of a packet whose fate is settled.
control Tunnels(inout headers_t hdr, inout metadata_t md) {
    Counter<bit<64>, bit<11>>(2048, CounterType_t.PACKETS_AND_BYTES) switched;
    Counter<bit<64>, bit<11>>(2048, CounterType_t.PACKETS_AND_BYTES) pushed;
    Counter<bit<64>, bit<10>>(1024, CounterType_t.PACKETS_AND_BYTES) over_rate;

    action push() {
        hdr.ether_type.value = ETHERTYPE_MPLS;
        hdr.mpls.setValid();
        hdr.mpls.label = md.label;
        hdr.mpls.class = 0;
        hdr.mpls.bottom = 1;
        hdr.mpls.ttl = 255;
    }

    action swap() {
        hdr.mpls.label = md.label;
        hdr.mpls.ttl = hdr.mpls.ttl - 1;
    }

    action pop(bit<16> ether_type) {
        hdr.ether_type.value = ether_type;
        hdr.mpls.setInvalid();
    }

    action keep() {}

    table edit {
        key = {
            md.fate: ternary;
            md.label: ternary;
            md.label_action: ternary;
            hdr.ipv4.isValid(): ternary;
        }
        actions = { push; swap; pop; keep; }
        const entries = {
            (SWAPPED, _, _, _): swap();
            (ROUTED, 0, LABEL_POP, true): pop(ETHERTYPE_IPV4);
            (ROUTED, 0, LABEL_POP, false): pop(ETHERTYPE_IPV6);
            (ROUTED, 0, _, _): keep();
            (ROUTED, _, _, _): push();
            (_, _, LABEL_POP, true): pop(ETHERTYPE_IPV4);
            (_, _, LABEL_POP, false): pop(ETHERTYPE_IPV6);
        }
        const default_action = keep();
        size = 8;
    }

    action count(bit<11> counter) {
        pushed.count(counter);
    }

    table outgoing {
        key = { md.label: exact; }
        actions = { count; }
        size = 2048;
    }

    apply {
        edit.apply();
        if (md.fate == ROUTED) {
            if (md.label != 0) {
                hdr.mpls.class = md.class;
                outgoing.apply();
            }
        } else if (md.fate == DROP_OVER_RATE) {
            over_rate.count(md.meter);
        }
        if (md.label_action != 0 && md.fate != DROP_NOT_CORE && md.fate != DROP_LABEL_EXPIRED) {
            switched.count(md.label_counter);
        }
    }
}
