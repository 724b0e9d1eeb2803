# The Tofino's program. The compiler is yours to supply; see docs/tofino.md.

P4C ?= bf-p4c
# The program fits only if its tables are placed before its fields.
P4FLAGS ?= -Xp4c=--alt-phv-alloc
P4OUT ?= $(CURDIR)/bin/p4

.PHONY: p4 p4-schema

p4: ## Compile the Tofino's program into bin/p4 (P4C=bf-p4c P4FLAGS=...)
	@command -v $(P4C) >/dev/null || { echo "make p4: there is no compiler $(P4C): set P4C; see docs/tofino.md" >&2; exit 1; }
	mkdir -p $(P4OUT)
	$(P4C) --target tofino --arch tna --std p4-16 -g $(P4FLAGS) -o $(P4OUT) --bf-rt-schema $(P4OUT)/bf-rt.json tofino/p4/nosd.p4

p4-schema: p4 ## Do that, and give the driver and its tests the new bf-rt.json
	cp $(P4OUT)/bf-rt.json tofino/p4/
	cd tofino/p4 && sha256sum *.p4 bf-rt.json > compiled.sha256
