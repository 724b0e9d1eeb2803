# The demo, the benchmarks and the soak. All need root; docs/lab.md describes them.

SCENARIO ?=
BENCH ?=
REPEATS ?= 3
SOAK ?= 20m
SEED ?= 1

.PHONY: demo bench soak

demo: build ## Break a small network and measure the downtime (SCENARIO=name)
	bin/nosd demo $(SCENARIO)

bench: build ## Measure nosd beside BIRD and FRR, into bench-out/ (BENCH="name ..." REPEATS=3)
	go build -trimpath -o bin/bench ./lab/bench
	bin/bench -repeats $(REPEATS) $(BENCH)

soak: ## Harm a router in every way for a long time, and check it (SOAK=20m SEED=1)
	go test ./lab/e2e -count=1 -timeout 0 -v -run '^TestSoak$$' -soak $(SOAK) -seed $(SEED)
