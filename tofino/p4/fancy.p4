// FANcY's counters. The sender counts behind its queues and the receiver ahead
// of its own, so what congestion drops in either is not taken for link loss.
//
// Each direction has 2 banks of 2,048 counters for each of 32 peers. The low 16
// bits of a mark are the probe bit, the bank and the counter.

control FancyReceive(inout headers_t hdr, inout metadata_t md, in ingress_intrinsic_metadata_t intr) {
    Register<bit<32>, bit<17>>(131072) received;
    Hash<bit<17>>(HashAlgorithm_t.IDENTITY) index;

    RegisterAction<bit<32>, bit<17>, bit<32>>(received) increment = {
        void apply(inout bit<32> packets) {
            packets = packets + 1;
        }
    };

    action unmark(bit<5> number, bit<1> probe, bit<32> src_high, bit<16> src_low) {
        md.peer = number;
        md.marked = 1;
        md.probe = probe;
        md.mark = hdr.ethernet.src_low;
        hdr.ethernet.src_high = src_high;
        hdr.ethernet.src_low = src_low;
    }

    table peers {
        key = {
            intr.ingress_port: exact;
            md.vlan: exact;
            hdr.ethernet.src_high: exact;
            hdr.ethernet.src_low: ternary;
        }
        actions = { unmark; }
        size = 128;
    }

    action count() {
        increment.execute(index.get({md.peer, md.mark[14:14], md.mark[10:0]}));
    }

    apply {
        peers.apply();
        if (md.marked == 1 && intr.resubmit_flag == 0) {
            count();
        }
    }
}

// The entry of a route is 1 in its top two bits and then three indexes of ten
// bits, which are its hash path. Or it is 2 and, in place of the last index,
// the counter of its slot.
control FancySend(inout egress_headers_t hdr) {
    Register<bit<32>, bit<17>>(131072) sent;
    Hash<bit<17>>(HashAlgorithm_t.IDENTITY) index;
    Hash<bit<16>>(HashAlgorithm_t.IDENTITY) narrow;

    RegisterAction<bit<32>, bit<17>, bit<32>>(sent) increment = {
        void apply(inout bit<32> packets) {
            packets = packets + 1;
        }
    };

    bit<5> peer;
    bit<1> tree_bank;
    bit<32> token;
    bit<32> node;
    bit<32> mark;

    action address(bit<5> number, bit<1> bank, bit<32> src_high) {
        peer = number;
        tree_bank = bank;
        token = src_high;
        mark = 0;
    }

    table peers {
        key = {
            hdr.bridged.port: exact;
            hdr.ethernet.dst: exact;
        }
        actions = { address; }
        size = 64;
    }

    // The parameter is the mark of the node's first counter.
    action level0(bit<32> first) {
        node = first;
        mark[9:0] = hdr.bridged.entry[29:20];
    }

    action level1(bit<32> first) {
        node = first;
        mark[9:0] = hdr.bridged.entry[19:10];
    }

    action level2(bit<32> first) {
        node = first;
        mark[9:0] = hdr.bridged.entry[9:0];
    }

    // With the bank in the key, one write to peers swaps all of a port's zooms.
    table zooms {
        key = {
            peer: exact;
            tree_bank: ternary;
            hdr.bridged.entry: ternary;
        }
        actions = { level0; level1; level2; }
        size = 1536;
    }

    action locate() {
        mark = mark + node;
    }

    action count() {
        increment.execute(index.get({peer, mark[14:14], mark[10:0]}));
    }

    action stamp() {
        hdr.ethernet.src_high = token;
        hdr.ethernet.src_low = narrow.get(mark[15:0]);
    }

    apply {
        if (peers.apply().hit) {
            if (zooms.apply().hit) {
                locate();
                count();
                stamp();
            }
        }
    }
}
