// Admission: the port of a frame, the checks of RFC 1812 and RFC 8200, the flow
// hash, and whether the frame is to be routed at all.

control Admit(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_t intr,
        inout ingress_intrinsic_metadata_for_tm_t tm) {
    Hash<bit<32>>(HashAlgorithm_t.CRC32) flow4;
    Hash<bit<32>>(HashAlgorithm_t.CRC32) flow6;

    // Every packet is bound for the CPU until dispatch says otherwise. The
    // neighbor is the router at the other end of a core port, and joined tells
    // whether there is a core at all.
    action enter(bit<8> port, bit<2> audience, bit<8> neighbor, bit<1> joined, PortId_t cpu_port) {
        md.port = port;
        md.audience = audience;
        md.neighbor = neighbor;
        md.joined = joined;
        tm.ucast_egress_port = cpu_port;
    }

    table ports {
        key = {
            intr.ingress_port: ternary;
            md.vlan: ternary;
            hdr.ethernet.dst: ternary;
        }
        actions = { enter; }
        size = 1024;
    }

    action judge(fate_t fate, bit<1> martian) {
        md.ip_fate = fate;
        md.martian = martian;
    }

    table check4 {
        key = {
            hdr.ipv4.version: ternary;
            hdr.ipv4.ihl: ternary;
            hdr.ipv4.length: ternary;
            md.bad_checksum: ternary;
            hdr.ipv4.src[31:16]: ternary;
            hdr.ipv4.dst: ternary;
        }
        actions = { judge; }
        const entries = {
            (_, 0 &&& 0xc, _, _, _, _): judge(DROP_MALFORMED, 0);
            (_, 4, _, _, _, _): judge(DROP_MALFORMED, 0);
            (_, _, 0 &&& 0xfff0, _, _, _): judge(DROP_MALFORMED, 0);
            (_, _, 16 &&& 0xfffc, _, _, _): judge(DROP_MALFORMED, 0);
            (4, _, _, true, _, _): judge(DROP_BAD_CHECKSUM, 0);
            (4, _, _, _, _, 0xe0000000 &&& 0xf0000000): judge(PUNT_CONTROL, 0);
            (4, _, _, _, _, 0xa9fe0000 &&& 0xffff0000): judge(PUNT_CONTROL, 0);
            (4, _, _, _, _, 0xffffffff): judge(PUNT_CONTROL, 0);
            (4, _, _, _, _, 0x00000000 &&& 0xff000000): judge(ROUTED, 1);
            (4, _, _, _, _, 0x7f000000 &&& 0xff000000): judge(ROUTED, 1);
            (4, _, _, _, 0x0000 &&& 0xff00, _): judge(ROUTED, 1);
            (4, _, _, _, 0x7f00 &&& 0xff00, _): judge(ROUTED, 1);
            (4, _, _, _, 0xe000 &&& 0xf000, _): judge(ROUTED, 1);
            (4, _, _, _, 0xa9fe, _): judge(ROUTED, 1);
            (4, _, _, _, 0xffff, _): judge(ROUTED, 1);
            (4, _, _, _, _, _): judge(ROUTED, 0);
        }
        const default_action = judge(DROP_MALFORMED, 0);
        size = 16;
    }

    // ::/32 holds the unspecified, loopback and IPv4-mapped addresses.
    table check6 {
        key = {
            hdr.ipv6.version: ternary;
            hdr.ipv6.src[127:96]: ternary;
            hdr.ipv6.dst[127:96]: ternary;
        }
        actions = { judge; }
        const entries = {
            (6, _, 0xfe800000 &&& 0xffc00000): judge(PUNT_CONTROL, 0);
            (6, _, 0xff000000 &&& 0xff000000): judge(PUNT_CONTROL, 0);
            (6, _, 0): judge(ROUTED, 1);
            (6, 0, _): judge(ROUTED, 1);
            (6, 0xfe800000 &&& 0xffc00000, _): judge(ROUTED, 1);
            (6, 0xff000000 &&& 0xff000000, _): judge(ROUTED, 1);
            (6, _, _): judge(ROUTED, 0);
        }
        const default_action = judge(DROP_MALFORMED, 0);
        size = 8;
    }

    action measure4() {
        md.ip_length = hdr.ipv4.length;
        md.ttl = hdr.ipv4.ttl;
    }

    // A hash of 32 bits leaves its action no room for a constant.
    action hash4() {
        md.hash = flow4.get({hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol, md.ports});
    }

    action measure6() {
        md.ip_length = hdr.ipv6.payload_length + 40;
        md.ttl = hdr.ipv6.hop_limit;
    }

    action hash6() {
        md.hash = flow6.get({hdr.ipv6.src, hdr.ipv6.dst, hdr.ipv6.next_header, md.ports});
    }

    apply {
        ports.apply();
        if (hdr.ipv4.isValid()) {
            check4.apply();
            measure4();
            hash4();
        } else if (hdr.ipv6.isValid()) {
            check6.apply();
            measure6();
            hash6();
        }
    }
}

control Screen(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_from_parser_t parsed) {
    action end(fate_t fate) {
        md.fate = fate;
    }

    action by_ip_header() {
        md.fate = md.ip_fate;
    }

    table origin {
        key = {
            md.probe: ternary;
            md.audience: ternary;
            hdr.from_cpu.isValid(): ternary;
            hdr.ethernet.isValid(): ternary;
            parsed.parser_err: ternary;
            md.joined: ternary;
            md.neighbor: ternary;
            hdr.notice.isValid(): ternary;
            hdr.mpls.isValid(): ternary;
            hdr.mpls.ttl: ternary;
            md.label_action: ternary;
            hdr.ipv4.isValid(): ternary;
            hdr.ipv6.isValid(): ternary;
        }
        actions = { end; by_ip_header; }
        const entries = {
            // probe, audience, CPU header, Ethernet, parser error, joined, neighbor, notice, MPLS, its TTL, its action, IPv4, IPv6
            (1, _,          _,    _,     _, _, _, _,    _,    _,          _,          _,    _):    end(DROP_PROBE);
            (_, FROM_CPU,   true, false, 0, _, _, _,    _,    _,          _,          _,    _):    end(SENT_BY_CPU);
            (_, 0 &&& 2,    true, _,     _, _, _, _,    _,    _,          _,          _,    _):    end(DROP_MALFORMED);
            (_, _,          _,    _,     0, 1, 0, true, _,    _,          _,          _,    _):    end(DROP_NOT_CORE);
            (_, _,          _,    _,     0, 1, _, true, _,    _,          _,          _,    _):    end(FLOODED);
            (_, FOR_OTHERS, _,    _,     0, _, _, _,    _,    _,          _,          _,    _):    end(PUNT_CONTROL);
            (_, _,          _,    _,     0, 0, _, _,    true, _,          _,          _,    _):    end(PUNT_CONTROL);
            (_, _,          _,    _,     0, _, 0, _,    true, _,          _,          _,    _):    end(DROP_NOT_CORE);
            (_, _,          _,    _,     0, _, _, _,    true, _,          0,          _,    _):    end(DROP_UNKNOWN_LABEL);
            (_, _,          _,    _,     0, _, _, _,    true, 0 &&& 0xfe, LABEL_SWAP, _,    _):    end(DROP_LABEL_EXPIRED);
            (_, _,          _,    _,     0, _, _, _,    true, _,          LABEL_SWAP, _,    _):    end(SWAPPED);
            (_, _,          _,    _,     0, _, _, _,    _,    _,          _,          true, _):    by_ip_header();
            (_, _,          _,    _,     0, _, _, _,    _,    _,          _,          _,    true): by_ip_header();
            (_, _,          _,    _,     0, _, _, _,    true, _,          _,          _,    _):    end(DROP_MALFORMED);
            (_, _,          _,    _,     0, _, _, _,    _,    _,          _,          _,    _):    end(PUNT_CONTROL);
        }
        const default_action = end(DROP_MALFORMED);
        size = 16;
    }

    apply {
        origin.apply();
    }
}
