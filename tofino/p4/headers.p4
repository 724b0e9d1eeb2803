// Headers, metadata, and the numbers that the driver shares.

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ETHERTYPE_IPV6 = 0x86dd;
const bit<16> ETHERTYPE_MPLS = 0x8847;
const bit<16> ETHERTYPE_CORE = 0x88b6;
const bit<16> ETHERTYPE_CPU = 0xbf01;

const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> PROTOCOL_SCTP = 132;

// What becomes of a packet. Each port has a counter for each fate.
typedef bit<8> fate_t;

const fate_t ROUTED = 0; // and, until dispatch, every packet that stage 2 decides
const fate_t PUNT_CONTROL = 1; // not IP, not for this port's address, or scoped to the link
const fate_t PUNT_LOCAL = 2;
const fate_t PUNT_GLEAN = 3;
const fate_t PUNT_EXPIRED = 4;
const fate_t PUNT_TOO_BIG = 5;
const fate_t PUNT_NO_ROUTE = 6;
const fate_t SWAPPED = 8;
const fate_t FLOODED = 9;
const fate_t SENT_BY_CPU = 10;
const fate_t DROP_MALFORMED = 16;
const fate_t DROP_BAD_CHECKSUM = 17;
const fate_t DROP_MARTIAN = 18;
const fate_t DROP_DISCARD = 19;
const fate_t DROP_NO_NEXT_HOP = 20;
const fate_t DROP_PROBE = 21;
const fate_t DROP_NOT_CORE = 22;
const fate_t DROP_UNKNOWN_LABEL = 23;
const fate_t DROP_LABEL_EXPIRED = 24;
const fate_t DROP_OVER_RATE = 25;
const fate_t DROP_BAD_NOTICE = 26;
const fate_t DROP_WRONG_NEIGHBOR = 27;
const fate_t DROP_OLD_NOTICE = 28;

// Where a frame came from, and for whom.
const bit<2> FOR_OTHERS = 0;
const bit<2> FOR_ROUTER = 1;
const bit<2> FROM_CPU = 2;

const bit<2> LABEL_SWAP = 1;
const bit<2> LABEL_POP = 2;

// What a next hop does. Zero is a next hop that does not exist.
const bit<3> HOP_FORWARD = 1;
const bit<3> HOP_GLEAN = 2;
const bit<3> HOP_LOCAL = 3;
const bit<3> HOP_DISCARD = 4;

const bit<8> RED = 3;

// cpu_h goes in front of every frame on the CPU port. It has the shape of an
// Ethernet header, for the sake of the kernel's driver. From the CPU, the fate
// is SENT_BY_CPU to leave by dev_port, or ROUTED to be looked up.
header cpu_h {
    fate_t fate;
    bit<8> port;
    bit<7> pad;
    PortId_t dev_port;
    bit<16> mtu;
    bit<48> unused;
    bit<16> ether_type;
}

// The EtherType is a header of its own, so that a VLAN tag comes and goes
// without touching it. FANcY's mark takes the place of the source address.
header ethernet_h {
    bit<48> dst;
    bit<32> src_high;
    bit<16> src_low;
}

header vlan_h {
    bit<16> ether_type;
    bit<4> pcp_dei;
    bit<12> id;
}

header ether_type_h {
    bit<16> value;
}

header mpls_h {
    bit<20> label;
    bit<3> class;
    bit<1> bottom;
    bit<8> ttl;
}

// The start of a failure notification.
header notice_h {
    bit<16> version_type;
    bit<8> sender;
    bit<8> origin;
    bit<8> hop_limit;
    bit<24> unused;
    int<32> sequence;
}

header notice_end_h {
    bit<128> down_low;
    bit<128> down_high;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> length;
    bit<16> id;
    bit<2> flags;
    bit<14> fragment; // More Fragments, and the offset
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_h {
    varbit<320> data;
}

header ipv6_h {
    bit<4> version;
    bit<28> class_flow;
    bit<16> payload_length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> src;
    bit<128> dst;
}

// The start of a TCP header.
header tcp_h {
    bit<32> ports;
    bit<32> sequence;
    bit<32> acknowledged;
    bit<4> offset;
    bit<4> unused;
    bit<8> flags;
}

// bridged_h carries what egress needs across the traffic manager.
header bridged_h {
    fate_t fate;
    bit<8> port;
    @padding bit<7> pad;
    PortId_t came_from;
    bit<32> entry; // see FancySend
}

const bit<32> BRIDGED_BYTES = 8;

// again_h comes with a packet that Blink has resubmitted.
header again_h {
    bit<8> failed_path;
}

struct headers_t {
    cpu_h from_cpu;
    cpu_h to_cpu;
    bridged_h bridged;
    ethernet_h ethernet;
    vlan_h vlan;
    ether_type_h ether_type;
    mpls_h mpls;
    notice_h notice;
    notice_end_h notice_end;
    ipv4_h ipv4;
    ipv4_options_h ipv4_options;
    ipv6_h ipv6;
    tcp_h tcp;
}

// One of a tag's AS links. The low four bits of the advice say which paths
// cross it, and the next two which path goes around it.
struct link_t {
    bit<12> id;
    bit<8> advice;
}

// A set of a tag's paths, with bit 0 for the primary.
typedef bit<8> paths_t;

struct blink_t {
    // The slot, then the cell in the low six bits.
    bit<16> index;
    bit<1> probing;
    bit<1> armed;
    bit<1> watched;
    bit<8> followed;
    paths_t failing;
    paths_t failed;
    bit<32> repeats;
    bit<8> finding;
    bit<32> others; // the threshold, less one
    bit<8> loop;
    bit<32> window0;
    bit<32> window1;
    bit<32> window2;
    bit<32> window3;
    bit<8> segment;
    bit<8> new0;
    bit<8> new1;
    bit<8> new2;
    bit<8> new3;
    bit<8> loops;
    bit<32> start;
    bit<32> end;
    bit<32> slice;
    bit<16> payload;
    bit<32> missing0;
    bit<32> missing1;
    bit<32> missing2;
    bit<32> missing3;
}

struct metadata_t {
    // From the parser.
    bit<12> vlan;
    bit<32> ports;
    bool bad_checksum;
    again_h resubmitted;

    // From admission.
    bit<8> port;
    bit<2> audience;
    bit<8> neighbor;
    bit<1> joined;
    bit<1> marked;
    bit<5> peer;
    bit<16> mark;
    bit<1> probe;
    bit<2> label_action;
    bit<1> martian;
    fate_t ip_fate;
    fate_t notice_fate;
    bit<8> notice_is_new;
    fate_t fate;
    bit<16> ip_length;
    bit<8> ttl;
    bit<32> hash;

    // From stage 1, and from Blink.
    bit<14> tag;
    paths_t stalled;
    bit<3> lane;
    bit<1> again;
    again_h resubmit;
    blink_t blink;

    // From stage 2.
    link_t link0;
    link_t link1;
    link_t link2;
    link_t link3;
    link_t link4;
    link_t link5;
    link_t link6;
    link_t link7;
    bit<12> spread0;
    bit<12> spread1;
    bit<12> spread2;
    bit<12> spread3;
    bit<8> flagged_on;
    bit<1> bad0;
    bit<1> bad1;
    bit<1> bad2;
    bit<1> bad3;
    bit<12> spread;
    bit<12> next_hop;
    paths_t path;
    bit<10> meter;
    bit<8> color;
    bit<3> class;
    bit<3> hop_action;
    PortId_t dev_port;
    bit<48> mac;
    bit<20> label;
    bit<16> room;
    bit<11> label_counter;
    bit<8> punt_color;
}

struct egress_headers_t {
    bridged_h bridged;
    ethernet_h ethernet;
    vlan_h vlan;
    ether_type_h ether_type;
    notice_h notice;
}

struct egress_metadata_t {}
