# `make` builds the library and replay. `make check` compares them with Python's commands.
CFLAGS = -std=c99 -O2 -Wall -Wextra
# Fused multiply-adds would round differently from Python. Never use -ffast-math: it hides NaN.
EXACT = -ffp-contract=off -fno-math-errno
OBJECTS = @id@.o @id@_law.o@planner_object@

all: lib@id@.a replay

lib@id@.a: $(OBJECTS)
	$(AR) rcs $@ $(OBJECTS)

replay: replay.o lib@id@.a
	$(CC) $(CFLAGS) $(LDFLAGS) replay.o lib@id@.a -lm -o $@

.c.o:
	$(CC) $(CFLAGS) $(EXACT) -c $< -o $@

@id@.o: @id@.h @id@_data.inc
replay.o: @id@.h

check: replay
	./replay --check < vectors.txt

clean:
	rm -f $(OBJECTS) replay.o lib@id@.a replay

.PHONY: all check clean
