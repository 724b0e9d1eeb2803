# The demo and the benchmarks. Both need root; docs/lab.md describes them.

SCENARIO ?=
BENCH ?=
REPEATS ?= 3

.PHONY: demo bench

demo: build ## Break a small network and measure the downtime (SCENARIO=name)
	bin/nosd demo $(SCENARIO)

bench: build ## Measure nosd beside BIRD and FRR, into bench-out/ (BENCH="name ..." REPEATS=3)
	go build -trimpath -o bin/bench ./lab/bench
	bin/bench -repeats $(REPEATS) $(BENCH)
