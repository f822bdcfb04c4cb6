"""What the randomised tests share: seeds, text built from a grammar's pieces, and a bound on time."""

import os
import signal
from contextlib import contextmanager

import pytest
from hypothesis import settings
from hypothesis import strategies as st

EFFORT = int(os.environ.get("FUZZ_EFFORT", "1"))  # a factor on the number of inputs
_SECONDS = 20  # a parser needs under one, and one that is quadratic in a long text needs minutes


def examples_of(count):
    return settings(max_examples=count * EFFORT)


def seeds(quick, total):
    """The first few are quick tests, and the rest slow ones."""
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total * EFFORT)]
    return [*range(quick), *slow]


def pieces(*words):
    return st.lists(st.sampled_from(words) | st.characters(), max_size=12).map("".join)


def stretched(*words, length=100_000):
    """Text with a few of its pieces repeated to this length, which shows up backtracking."""
    short = st.lists(st.sampled_from(words), max_size=3).map("".join)
    return st.builds(
        lambda head, body, tail: head + body * (length // len(body)) + tail,
        short,
        short.filter(bool),
        short,
    )


@contextmanager
def in_bounded_time():
    """Counts this process's own processor time, so a busy machine does not matter."""

    def too_long(*_):
        pytest.fail(f"this input took over {_SECONDS} s")  # which no `except Exception` swallows

    before = signal.signal(signal.SIGVTALRM, too_long)
    signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
