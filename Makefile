# make            build/mcring
# make install    into PREFIX (/usr/local), under DESTDIR
# make deb        build/mcring_VERSION_ARCHITECTURE.deb
# make bench      compare with twemproxy (scripts/bench takes options)
# make bench-placement   time and balance of each placement
# make lint       formatters, linters and type checks
# scripts/test    install what is missing and run every test
#
# V=1 prints each command in place of a short line.
# VARIANT=asan, tsan or fuzz builds into build/VARIANT with that instrumentation. VARIANT=plain has
# none, and no link-time optimisation, so that the simulator can replace what the objects call.

PACKAGES := libevent_core libevent_extra libxxhash inih libssl libcrypto libcares yaml-0.1 json-c
PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr,$(PREFIX)),/etc,$(PREFIX)/etc)
UNITDIR ?= $(PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
VARIANT ?=
BUILD := build$(if $(VARIANT),/$(VARIANT))
# A source archive may be unpacked inside some other repository, whose commit says nothing.
COMMIT ?= $(if $(VARIANT),,$(if $(wildcard .git),$(shell git rev-parse --short=12 HEAD 2>/dev/null)))

ifeq ($(VARIANT),)
CFLAGS ?= -O2 -g -flto=auto -fstack-protector-strong -D_FORTIFY_SOURCE=2
LDFLAGS ?= -Wl,-z,relro,-z,now
else
override CFLAGS := $(if $(filter plain,$(VARIANT)),-O2,-O1) -g -fno-omit-frame-pointer -Werror \
	-U_FORTIFY_SOURCE
endif
SANITIZE_asan := -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZE_tsan := -fsanitize=thread
SANITIZE_fuzz := -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all
ifeq ($(VARIANT),fuzz)
CC := clang
LIBFUZZER := -fsanitize=fuzzer
endif

WARNINGS := -Wall -Wextra -Wshadow -Wformat=2 -Wvla -Wstrict-prototypes -Wmissing-prototypes \
	-Wno-unused-parameter -Wno-missing-field-initializers -Wno-format-nonliteral
LANGUAGE = -std=gnu11 -D_GNU_SOURCE -Isrc -Itests $(shell pkg-config --cflags $(PACKAGES))
COMPILE := $(CC) $(LANGUAGE) -pthread $(WARNINGS) $(CPPFLAGS) $(CFLAGS) $(SANITIZE_$(VARIANT))
LIBRARIES := $(shell pkg-config --libs $(PACKAGES)) -lm -lresolv

# A recipe line that starts with $(call say,WORD) prints that word and its target, except under -s.
IS_SILENT := $(findstring s,$(firstword -$(MAKEFLAGS)))
QUIET := $(if $(filter 1,$(V)),,@)
say = $(if $(QUIET),@$(if $(IS_SILENT),,echo '  $(1) $@';))

SOURCES := $(wildcard src/*/*.c)
OBJECTS := $(SOURCES:%.c=$(BUILD)/%.o)
UNIT_TESTS := $(patsubst %.c,$(BUILD)/%,$(wildcard tests/*/*_test.c))
TEST_SUPPORT := $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/support/*.c))
FUZZERS := $(patsubst tests/fuzz/seeds/%,$(BUILD)/tests/fuzz/%,$(wildcard tests/fuzz/seeds/*))
SIMULATOR := $(patsubst %.c,$(BUILD)/%.o,$(filter-out %/converse.c, \
	$(wildcard tests/simulator/*.c tests/simulator/*/*.c)))
C_FILES := $(wildcard src/*.c src/*/*.[ch] tests/*/*.[ch] tests/*/*/*.[ch])

.PHONY: all install deb unit-tests fuzzers bench bench-placement lint format clean dependencies
.SECONDARY:

all: $(BUILD)/mcring

dependencies:
	@pkg-config --exists $(PACKAGES) || { \
		echo "Missing one of: pkg-config $(PACKAGES). On Debian or Ubuntu: scripts/install-packages build"; \
		exit 1; }

$(BUILD)/%.o: %.c Makefile | dependencies
	@mkdir -p $(@D)
	$(call say,CC) $(COMPILE) -MMD -MP -c $< -o $@

$(BUILD)/src/admin/admin.o: src/admin/status.html

# The file holds the commit, and is rewritten only when that changes.
$(BUILD)/commit: dependencies
	@mkdir -p $(@D)
	@echo '$(COMMIT)' | cmp -s - $@ || echo '$(COMMIT)' >$@
$(BUILD)/src/base/version.o: $(BUILD)/commit
$(BUILD)/src/base/version.o: COMPILE += $(if $(COMMIT),-DCOMMIT='"$(COMMIT)"')

$(BUILD)/mcring: $(BUILD)/src/main.o $(OBJECTS)
	$(call say,LD) $(COMPILE) $(LDFLAGS) $^ $(LIBRARIES) -o $@

$(UNIT_TESTS): %: %.o $(TEST_SUPPORT) $(OBJECTS)
	$(call say,LD) $(COMPILE) $(LDFLAGS) $^ $(LIBRARIES) $(shell pkg-config --libs cmocka) -o $@

$(FUZZERS): %: %.o $(if $(LIBFUZZER),,$(BUILD)/tests/fuzz/replay.o) $(OBJECTS)
	$(call say,LD) $(COMPILE) $(LIBFUZZER) $(LDFLAGS) $^ $(LIBRARIES) -o $@

$(BUILD)/load $(BUILD)/resize $(BUILD)/counter $(BUILD)/relay: $(BUILD)/%: $(BUILD)/tests/bench/%.o
	$(call say,LD) $(COMPILE) $(LDFLAGS) $^ $(shell pkg-config --libs libxxhash) -lm -o $@

$(BUILD)/placement-bench: $(BUILD)/tests/bench/placement.o $(OBJECTS)
	$(call say,LD) $(COMPILE) $(LDFLAGS) $^ $(LIBRARIES) -lmemcached -o $@

$(BUILD)/converse: $(wildcard tests/simulator/memcached/*.[ch] tests/simulator/kernel/bytes.[ch]) \
		$(wildcard src/base/*.h) Makefile | dependencies
	@mkdir -p $(@D)
	$(call say,LD) $(COMPILE) $(LDFLAGS) $(filter %.c,$^) $(shell pkg-config --libs libxxhash) -o $@

$(BUILD)/simulated-program.o: $(BUILD)/src/main.o $(OBJECTS) $(SIMULATOR) tests/simulator/real_calls.txt
	$(call say,LD) scripts/link-simulated $@ $(filter %.o,$^)

$(BUILD)/simulator: $(BUILD)/simulated-program.o $(SIMULATOR)
	$(call say,LD) $(COMPILE) -Wl,-z,now $^ $(LIBRARIES) -o $@

# A mutant's patch changes one C file, whose object takes the place of the original's.
$(BUILD)/mutants/%/simulator: MUTATED = $(shell sed -n 's|^+++ b/\(.*\)\.c$$|\1|p' $<)
$(BUILD)/mutants/%/simulator: tests/simulator/mutants/%.patch $(BUILD)/simulator
	@mkdir -p $(@D)
	$(QUIET)patch -s --fuzz=0 -o $(@D)/mutated.c $(MUTATED).c $<
	$(QUIET)$(COMPILE) -w -c $(@D)/mutated.c -o $(@D)/mutated.o
	$(QUIET)scripts/link-simulated $(@D)/program.o $(BUILD)/src/main.o \
		$(OBJECTS:$(BUILD)/$(MUTATED).o=$(@D)/mutated.o) $(SIMULATOR)
	$(call say,LD) $(COMPILE) -Wl,-z,now $(@D)/program.o $(SIMULATOR) $(LIBRARIES) -o $@

unit-tests: $(UNIT_TESTS)
fuzzers: $(FUZZERS)

install: $(BUILD)/mcring
	install -D $< "$(DESTDIR)$(PREFIX)/bin/mcring"
	install -D scripts/import-twemproxy "$(DESTDIR)$(PREFIX)/bin/mcring-import-twemproxy"
	install -D -m 644 docs/mcring.1 "$(DESTDIR)$(PREFIX)/share/man/man1/mcring.1"
	echo ".so man1/mcring.1" | \
		install -m 644 /dev/stdin "$(DESTDIR)$(PREFIX)/share/man/man1/mcring-import-twemproxy.1"
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/doc/mcring" README.md
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/doc/mcring/docs" $(filter-out %.1,$(wildcard docs/*))
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/doc/mcring/conf" $(filter-out %.in %.socket %.sysusers %.bash,$(wildcard conf/*))
	install -D -m 644 conf/mcring.bash "$(DESTDIR)$(PREFIX)/share/bash-completion/completions/mcring"
	install -D -m 644 -t "$(DESTDIR)$(UNITDIR)" conf/mcring.socket
	install -D -m 644 conf/mcring.sysusers "$(DESTDIR)$(SYSUSERSDIR)/mcring.conf"
	sed 's|@BINDIR@|$(PREFIX)/bin|; s|@SYSCONFDIR@|$(SYSCONFDIR)|' conf/mcring.service.in | \
		install -D -m 644 /dev/stdin "$(DESTDIR)$(UNITDIR)/mcring.service"
	test -e "$(DESTDIR)$(SYSCONFDIR)/mcring/mcring.ini" || \
		install -D -m 644 conf/mcring.ini "$(DESTDIR)$(SYSCONFDIR)/mcring/mcring.ini"

deb: all
	scripts/install-packages deb
	scripts/build-deb

bench:
	scripts/bench

bench-placement:
	scripts/install-packages build bench
	$(MAKE) -s build/placement-bench
	build/placement-bench

lint:
	scripts/lint $(LANGUAGE) $(WARNINGS)

format:
	@clang-format -i $(C_FILES)

clean:
	rm -rf build

-include $(wildcard $(BUILD)/src/*.d $(BUILD)/src/*/*.d $(BUILD)/tests/*/*.d $(BUILD)/tests/*/*/*.d)
