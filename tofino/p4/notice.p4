// Failure notifications, which docs/notifications.md describes. Each pipe keeps
// its own sequence numbers, so a notification is flooded once for each pipe at
// which it arrives.

// 3.5 s, in ticks of 65,536 ns.
const bit<32> NOTICE_HOLD = 53406;

struct heard_t {
    bit<32> sequence;
    bit<32> time;
}

control Notices(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_from_parser_t parsed) {
    Register<heard_t, bit<8>>(256) heard;

    // Only a signed difference that is compared with zero wraps in the chip.
    RegisterAction<heard_t, bit<8>, bit<8>>(heard) hear = {
        void apply(inout heard_t last, out bit<8> is_new) {
            is_new = 0;
            if (hdr.notice.sequence - (int<32>) last.sequence > 0 || last.time + NOTICE_HOLD < parsed.global_tstamp[47:16]) {
                is_new = 1;
                last.sequence = (bit<32>) hdr.notice.sequence;
                last.time = parsed.global_tstamp[47:16];
            }
        }
    };

    action end(fate_t fate) {
        md.notice_fate = fate;
    }

    action compare() {
        md.notice_fate = FLOODED;
        md.notice_is_new = hear.execute(hdr.notice.origin);
    }

    // It refuses those that are malformed, or this router's own.
    table sound {
        key = {
            hdr.notice.version_type: ternary;
            hdr.notice.origin: ternary;
            hdr.notice.hop_limit: ternary;
        }
        actions = { compare; end; }
        size = 8;
    }

    apply {
        if (md.fate == FLOODED) {
            if (hdr.notice.sender != md.neighbor) {
                end(DROP_WRONG_NEIGHBOR);
            } else {
                sound.apply();
            }
        }
        if (md.notice_fate == FLOODED && md.notice_is_new == 0) {
            end(DROP_OLD_NOTICE);
        }
    }
}

// Relay sees each copy of a notification on its way out. The driver's copy has
// no entry, and stays as it came.
control Relay(
        inout egress_headers_t hdr,
        in egress_intrinsic_metadata_t intr,
        inout egress_intrinsic_metadata_for_deparser_t deparse) {
    action sign(bit<8> router, bit<32> src_high, bit<16> src_low) {
        hdr.notice.sender = router;
        hdr.notice.hop_limit = hdr.notice.hop_limit - 1;
        hdr.ethernet.src_high = src_high;
        hdr.ethernet.src_low = src_low;
    }

    table core {
        key = { intr.egress_port: exact; }
        actions = { sign; }
        size = 512;
    }

    apply {
        if (core.apply().hit) {
            if (hdr.notice.hop_limit == 0 || intr.egress_port == hdr.bridged.came_from) {
                deparse.drop_ctl = 1;
            }
        }
    }
}
