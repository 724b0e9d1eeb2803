// Stage 1: from a destination, by longest prefix, to a tag and to the slots
// that monitor it. Rerouting never writes these tables.

control Stage1(inout headers_t hdr, inout metadata_t md) {
    action route(bit<14> tag, bit<9> blink_slot, bit<32> fancy_entry) {
        md.tag = tag;
        md.blink.index[14:6] = blink_slot;
        hdr.bridged.entry = fancy_entry;
    }

    @alpm(1) @alpm_partitions(1024) @alpm_subtrees_per_partition(2)
    table routes4 {
        key = { hdr.ipv4.dst: lpm; }
        actions = { route; }
        size = 32768;
    }

    @alpm(1) @alpm_partitions(1024) @alpm_subtrees_per_partition(2)
    table routes6 {
        key = { hdr.ipv6.dst: lpm; }
        actions = { route; }
        size = 8192;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            routes4.apply();
        } else if (hdr.ipv6.isValid()) {
            routes6.apply();
        }
    }
}
