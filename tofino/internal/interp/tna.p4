// What the interpreter declares in place of <core.p4> and <tna.p4>.

struct packet_in {}
struct packet_out {}
typedef bit<1> bool;
typedef bit<9> PortId_t;
typedef bit<5> QueueId_t;

const bool false = 0;
const bool true = 1;
const bit<32> PORT_METADATA_SIZE = 64;
const bit<16> PARSER_ERROR_OK = 0;

enum HashAlgorithm_t { IDENTITY, CRC32 }
enum CounterType_t { PACKETS, PACKETS_AND_BYTES }
enum MeterType_t { PACKETS, BYTES }

header ingress_intrinsic_metadata_t {
    bit<1> resubmit_flag;
    bit<6> unused;
    PortId_t ingress_port;
    bit<48> ingress_mac_tstamp;
}

struct ingress_intrinsic_metadata_from_parser_t {
    bit<48> global_tstamp;
    bit<16> parser_err;
}

struct ingress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
    bit<3> digest_type;
    bit<3> resubmit_type;
}

struct ingress_intrinsic_metadata_for_tm_t {
    PortId_t ucast_egress_port;
    bit<1> bypass_egress;
    QueueId_t qid;
    bit<16> mcast_grp_a;
}

header egress_intrinsic_metadata_t {
    bit<7> unused;
    PortId_t egress_port;
}

struct egress_intrinsic_metadata_from_parser_t {}

struct egress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
}

struct egress_intrinsic_metadata_for_output_port_t {}
