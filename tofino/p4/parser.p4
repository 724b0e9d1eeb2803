// The ingress parser and deparser.

parser IngressParser(
        packet_in pkt,
        out headers_t hdr,
        out metadata_t md,
        out ingress_intrinsic_metadata_t intr) {
    Checksum() ipv4_checksum;

    state start {
        pkt.extract(intr);
        transition select(intr.resubmit_flag) {
            1: resubmitted;
            default: first_pass;
        }
    }

    state resubmitted {
        pkt.extract(md.resubmitted);
        pkt.advance(PORT_METADATA_SIZE - 8);
        transition frame;
    }

    state first_pass {
        pkt.advance(PORT_METADATA_SIZE);
        transition frame;
    }

    // Screen drops a frame that has this header and is not from the CPU.
    state frame {
        transition select(pkt.lookahead<cpu_h>().ether_type) {
            ETHERTYPE_CPU: from_cpu;
            default: ethernet;
        }
    }

    state from_cpu {
        pkt.extract(hdr.from_cpu);
        transition select(hdr.from_cpu.fate) {
            ROUTED: ethernet;
            default: accept;
        }
    }

    state ethernet {
        pkt.extract(hdr.ethernet);
        transition select(pkt.lookahead<bit<16>>()) {
            ETHERTYPE_VLAN: vlan;
            default: ether_type;
        }
    }

    state vlan {
        pkt.extract(hdr.vlan);
        md.vlan = hdr.vlan.id;
        transition ether_type;
    }

    state ether_type {
        pkt.extract(hdr.ether_type);
        transition select(hdr.ether_type.value) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            ETHERTYPE_MPLS: mpls;
            ETHERTYPE_CORE: notice;
            default: accept;
        }
    }

    state notice {
        pkt.extract(hdr.notice);
        pkt.extract(hdr.notice_end);
        transition accept;
    }

    state mpls {
        pkt.extract(hdr.mpls);
        transition select(hdr.mpls.bottom, pkt.lookahead<bit<4>>()) {
            (1, 4): ipv4;
            (1, 6): ipv6;
            default: accept;
        }
    }

    state ipv4 {
        pkt.extract(hdr.ipv4);
        ipv4_checksum.add(hdr.ipv4);
        transition select(hdr.ipv4.ihl) {
            5: ipv4_end;
            6 &&& 0xe: ipv4_options;
            8 &&& 0x8: ipv4_options;
            default: accept;
        }
    }

    state ipv4_options {
        pkt.extract(hdr.ipv4_options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        ipv4_checksum.add(hdr.ipv4_options);
        transition ipv4_end;
    }

    // All fragments of a datagram take one path, so even the first shows no ports.
    state ipv4_end {
        md.bad_checksum = ipv4_checksum.verify();
        transition select(hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (0, PROTOCOL_TCP): tcp;
            (0, PROTOCOL_UDP): ports;
            (0, PROTOCOL_SCTP): ports;
            default: accept;
        }
    }

    state ipv6 {
        pkt.extract(hdr.ipv6);
        transition select(hdr.ipv6.next_header) {
            PROTOCOL_TCP: tcp;
            PROTOCOL_UDP: ports;
            PROTOCOL_SCTP: ports;
            default: accept;
        }
    }

    state tcp {
        md.ports = pkt.lookahead<bit<32>>();
        pkt.extract(hdr.tcp);
        transition accept;
    }

    state ports {
        md.ports = pkt.lookahead<bit<32>>();
        transition accept;
    }
}

struct finding_t {
    bit<16> index;
    bit<8> finding;
    paths_t path;
}

control IngressDeparser(
        packet_out pkt,
        inout headers_t hdr,
        in metadata_t md,
        in ingress_intrinsic_metadata_for_deparser_t deparse) {
    Digest<finding_t>() blink;
    Resubmit() again;

    apply {
        if (deparse.digest_type == 1) {
            blink.pack({md.blink.index, md.blink.finding, md.path});
        }
        if (deparse.resubmit_type == 1) {
            again.emit(md.resubmit);
        }
        pkt.emit(hdr.to_cpu);
        pkt.emit(hdr.bridged);
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.vlan);
        pkt.emit(hdr.ether_type);
        pkt.emit(hdr.mpls);
        pkt.emit(hdr.notice);
        pkt.emit(hdr.notice_end);
        pkt.emit(hdr.ipv4);
        pkt.emit(hdr.ipv4_options);
        pkt.emit(hdr.ipv6);
        pkt.emit(hdr.tcp);
    }
}
