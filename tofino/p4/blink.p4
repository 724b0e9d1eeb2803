// Blink: 511 slots of 64 cells. Time is in ticks of 65,536 ns.
//
// A packet meets a slot's verdict before the window that could change it. So the
// packet that completes a failure is resubmitted, and sets the verdict on its
// second pass. From then on the slot's traffic avoids the failed path, and the
// followed flows are split over the backups. The driver judges that probe.

const bit<8> SEGMENT_DATA = 1;
const bit<8> SEGMENT_LAST = 2;

const bit<8> FOUND_FAILURE = 1;
const bit<8> FOUND_UNARMED = 2;
const bit<8> FOUND_LOOP = 3;

struct flow_t {
    bit<32> key;
    bit<32> seen;
}

struct progress_t {
    bit<32> end;
    bit<32> repeats;
}

// BlinkFollow selects the flows, spots their retransmissions, and tells stage 2
// what to avoid.
control BlinkFollow(
        inout headers_t hdr,
        inout metadata_t md,
        in ingress_intrinsic_metadata_t intr,
        in ingress_intrinsic_metadata_from_parser_t parsed) {
    Register<flow_t, bit<15>>(32768) flows;
    Register<progress_t, bit<15>>(32768) progress;
    Register<paths_t, bit<9>>(512) failed;
    // The driver has no other way to read the clock.
    Register<bit<32>, bit<1>>(1) clock;
    RegisterParam<bit<32>>(30518) idle;
    Hash<bit<32>>(HashAlgorithm_t.IDENTITY) widen;
    Hash<bit<32>>(HashAlgorithm_t.IDENTITY) round_down;

    RegisterAction<bit<32>, bit<1>, bit<32>>(clock) tick = {
        void apply(inout bit<32> time) {
            time = parsed.global_tstamp[47:16];
        }
    };

    // A flow that stops just as the clock wraps, every 78 hours, keeps its cell
    // until the driver evicts it for its age.
    RegisterAction<flow_t, bit<15>, bit<8>>(flows) claim = {
        void apply(inout flow_t cell, out bit<8> followed) {
            bit<32> timeout = idle.read();
            followed = 0;
            if (cell.key == md.hash || cell.seen + timeout < parsed.global_tstamp[47:16]) {
                followed = 1;
                cell.key = md.hash;
                cell.seen = parsed.global_tstamp[47:16];
            }
        }
    };

    RegisterAction<flow_t, bit<15>, bit<8>>(flows) release = {
        void apply(inout flow_t cell) {
            if (cell.key == md.hash) {
                cell.key = 0;
                cell.seen = 0;
            }
        }
    };

    RegisterAction<progress_t, bit<15>, bit<32>>(progress) advance = {
        void apply(inout progress_t cell, out bit<32> repeats) {
            if (cell.end == md.blink.end) {
                cell.repeats = cell.repeats + 1;
            } else {
                cell.end = md.blink.end;
                cell.repeats = 0;
            }
            repeats = cell.repeats;
        }
    };

    // On a first pass this adds nothing.
    RegisterAction<paths_t, bit<9>, paths_t>(failed) verdict = {
        void apply(inout paths_t paths, out paths_t result) {
            paths = paths | md.blink.failing;
            result = paths;
        }
    };

    // The driver changes the salt when it reroutes, so that what the flows have
    // lost on the old path is not held against the new one.
    action tune(bit<32> others, bit<8> loop, bit<32> salt) {
        md.blink.others = others;
        md.blink.loop = loop;
        md.blink.start = hdr.tcp.sequence + salt;
    }

    table settings {
        key = { hdr.tcp.isValid(): exact; }
        actions = { tune; }
        size = 2;
    }

    // The time does not arrive in one word, so an ALU cannot mask it.
    action find_slice() {
        md.blink.slice = round_down.get({parsed.global_tstamp[47:23], 7w0});
    }

    // A window is known by the time at which it began. No instruction divides, so
    // a table says how long ago that was, in each 128-tick slice of a cycle.
    action rewind(bit<32> minus0, bit<32> minus1, bit<32> minus2, bit<32> minus3) {
        md.blink.window0 = md.blink.slice + minus0;
        md.blink.window1 = md.blink.slice + minus1;
        md.blink.window2 = md.blink.slice + minus2;
        md.blink.window3 = md.blink.slice + minus3;
    }

    table calendar {
        key = { md.blink.slice[16:7]: exact; }
        actions = { rewind; }
        size = 1024;
    }

    // The lane says which backup the flow probes.
    action place(bit<6> cell, bit<3> lane) {
        md.blink.index[5:0] = cell;
        md.lane = lane;
    }

    table cells {
        key = { md.hash[17:8]: exact; }
        actions = { place; }
        size = 1024;
    }

    action strip(bit<16> minus_headers) {
        md.blink.payload = md.ip_length + minus_headers;
    }

    table headers {
        key = {
            hdr.ipv4.isValid(): exact;
            hdr.ipv4.ihl: ternary;
            hdr.tcp.offset: exact;
        }
        actions = { strip; }
        size = 256;
    }

    action is(bit<8> kind) {
        md.blink.segment = kind;
    }

    table segments {
        key = {
            md.fate: ternary;
            intr.resubmit_flag: ternary;
            hdr.tcp.isValid(): ternary;
            hdr.tcp.flags: ternary;
            md.blink.payload: ternary;
        }
        actions = { is; }
        const entries = {
            (ROUTED, 0, true, 0x01 &&& 0x01, _): is(SEGMENT_LAST); // FIN
            (ROUTED, 0, true, 0x04 &&& 0x04, _): is(SEGMENT_LAST); // RST
            (ROUTED, 0, true, 0x02 &&& 0x02, _): is(0); // SYN
            (ROUTED, 0, true, _, 0): is(0);
            (ROUTED, 0, true, _, _): is(SEGMENT_DATA);
        }
        const default_action = is(0);
        size = 8;
    }

    action watch(paths_t stalled, bit<1> probing, bit<1> armed) {
        md.stalled = stalled;
        md.blink.probing = probing;
        md.blink.armed = armed;
        md.blink.watched = 1;
    }

    table slots {
        key = { md.blink.index[14:6]: exact; }
        actions = { watch; }
        size = 512;
    }

    action widen_payload() {
        md.blink.end = widen.get({16w0, md.blink.payload});
    }

    action find_end() {
        md.blink.end = md.blink.end + md.blink.start;
    }

    apply {
        tick.execute(0);
        if (intr.resubmit_flag == 1) {
            md.blink.failing = md.resubmitted.failed_path;
        }
        settings.apply();
        find_slice();
        calendar.apply();
        cells.apply();
        headers.apply();
        segments.apply();
        widen_payload();
        find_end();
        slots.apply();
        md.blink.failed = verdict.execute(md.blink.index[14:6]);
        if (md.blink.index[14:6] != 0 && md.blink.segment == SEGMENT_DATA) {
            md.blink.followed = claim.execute(md.blink.index[14:0]);
        } else if (md.blink.segment == SEGMENT_LAST) {
            release.execute(md.blink.index[14:0]);
        }
        if (md.blink.followed != 0) {
            md.blink.repeats = advance.execute(md.blink.index[14:0]);
        }
        md.stalled = md.stalled | md.blink.failed;
        if (md.blink.followed == 0 || (md.blink.probing == 0 && md.blink.failed == 0)) {
            md.lane = 0;
        }
    }
}

// Four tumbling windows, a quarter apart, stand in for the paper's sliding one,
// whose bins would each take a pass. First tells whether a retransmission is its
// flow's first in one of them.
control First(in bit<16> index, in bit<32> window, inout bit<8> is_new) {
    Register<bit<32>, bit<15>>(32768) counted;

    RegisterAction<bit<32>, bit<15>, bit<8>>(counted) note = {
        void apply(inout bit<32> last, out bit<8> first_time) {
            first_time = 0;
            if (last != window) {
                first_time = 1;
            }
            last = window;
        }
    };

    apply {
        is_new = note.execute(index[14:0]);
    }
}

struct tally_t {
    bit<32> window;
    bit<32> missing;
}

// Tally counts down the flows that a window lacks for a failure.
control Tally(in bit<16> index, in bit<32> others, in bit<32> window, in bit<8> is_new, inout bit<32> missing) {
    Register<tally_t, bit<9>>(512) tallies;

    RegisterAction<tally_t, bit<9>, bit<32>>(tallies) add = {
        void apply(inout tally_t tally, out bit<32> result) {
            if (tally.window == window) {
                tally.missing = tally.missing |-| 1;
            } else {
                tally.window = window;
                tally.missing = others;
            }
            result = tally.missing;
        }
    };

    apply {
        if (is_new != 0) {
            missing = add.execute(index[14:6]);
        }
    }
}

// The top bit of the path says that the flow's last segment was new data.
struct trial_t {
    bit<8> duplicates;
    paths_t path;
}

// BlinkJudge sees the followed flows once their path is known.
control BlinkJudge(
        inout metadata_t md,
        in ingress_intrinsic_metadata_t intr,
        inout ingress_intrinsic_metadata_for_deparser_t deparse) {
    First() first0;
    First() first1;
    First() first2;
    First() first3;
    Tally() tally0;
    Tally() tally1;
    Tally() tally2;
    Tally() tally3;
    Register<trial_t, bit<15>>(32768) trials;

    RegisterAction<trial_t, bit<15>, bit<8>>(trials) restart = {
        void apply(inout trial_t trial) {
            trial.duplicates = 0;
            trial.path = md.path | 0x80;
        }
    };

    RegisterAction<trial_t, bit<15>, bit<8>>(trials) duplicate = {
        void apply(inout trial_t trial, out bit<8> loops) {
            loops = 0;
            if (trial.duplicates == md.blink.loop) {
                loops = 1;
            }
            trial.duplicates = trial.duplicates |+| 1;
            trial.path = md.path;
        }
    };

    action fail() {
        md.again = 1;
        md.resubmit.setValid();
        md.resubmit.failed_path = md.path;
        deparse.resubmit_type = 1;
    }

    action report(bit<8> finding) {
        md.blink.finding = finding;
        deparse.digest_type = 1;
    }

    action confirm() {
        md.path = md.resubmitted.failed_path;
        report(FOUND_FAILURE);
    }

    table findings {
        key = {
            intr.resubmit_flag: ternary;
            md.blink.loops[0:0]: ternary;
            md.blink.armed: ternary;
            md.blink.new0[0:0]: ternary;
            md.blink.missing0[7:0]: ternary;
            md.blink.new1[0:0]: ternary;
            md.blink.missing1[7:0]: ternary;
            md.blink.new2[0:0]: ternary;
            md.blink.missing2[7:0]: ternary;
            md.blink.new3[0:0]: ternary;
            md.blink.missing3[7:0]: ternary;
        }
        actions = { fail; confirm; report; }
        const entries = {
            (1, _, _, _, _, _, _, _, _, _, _): confirm();
            (_, 1, _, _, _, _, _, _, _, _, _): report(FOUND_LOOP);
            (_, _, 1, 1, 0, _, _, _, _, _, _): fail();
            (_, _, 1, _, _, 1, 0, _, _, _, _): fail();
            (_, _, 1, _, _, _, _, 1, 0, _, _): fail();
            (_, _, 1, _, _, _, _, _, _, 1, 0): fail();
            (_, _, 0, 1, 0, _, _, _, _, _, _): report(FOUND_UNARMED);
            (_, _, 0, _, _, 1, 0, _, _, _, _): report(FOUND_UNARMED);
            (_, _, 0, _, _, _, _, 1, 0, _, _): report(FOUND_UNARMED);
            (_, _, 0, _, _, _, _, _, _, 1, 0): report(FOUND_UNARMED);
        }
        size = 16;
    }

    apply {
        if (md.lane == 0 && md.blink.watched == 1 && md.blink.repeats[7:0] != 0) {
            first0.apply(md.blink.index, md.blink.window0, md.blink.new0);
            first1.apply(md.blink.index, md.blink.window1, md.blink.new1);
            first2.apply(md.blink.index, md.blink.window2, md.blink.new2);
            first3.apply(md.blink.index, md.blink.window3, md.blink.new3);
        }
        tally0.apply(md.blink.index, md.blink.others, md.blink.window0, md.blink.new0, md.blink.missing0);
        tally1.apply(md.blink.index, md.blink.others, md.blink.window1, md.blink.new1, md.blink.missing1);
        tally2.apply(md.blink.index, md.blink.others, md.blink.window2, md.blink.new2, md.blink.missing2);
        tally3.apply(md.blink.index, md.blink.others, md.blink.window3, md.blink.new3, md.blink.missing3);
        if (md.lane != 0) {
            if (md.blink.repeats[7:0] == 0) {
                restart.execute(md.blink.index[14:0]);
            } else {
                md.blink.loops = duplicate.execute(md.blink.index[14:0]);
            }
        }
        findings.apply();
    }
}
