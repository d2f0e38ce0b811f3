"""The quick version of `make fuzz`: good inputs, damaged."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.parsers import BREAK, TARGETS

_PATCH = st.binary(max_size=4) | st.sampled_from(
    [b"\0" * 4, b"\xff" * 4, b"\x7f\xff\xff\xff", b"9e999"]
)
_DAMAGE = st.tuples(st.integers(0, 120), st.integers(0, 4), _PATCH)


@pytest.mark.parametrize("name", TARGETS)
def test_good_inputs_reach_the_core_and_junk_does_not(name):
    parse, seeds = TARGETS[name]
    assert sum(map(bool, map(parse, seeds()))) >= 2
    assert parse(b"\xff" * 60) == 0


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 100), st.lists(_DAMAGE, max_size=3)), max_size=3))
def test_damaged_inputs_raise_nothing(name, choices):
    parse, seeds = TARGETS[name]
    parts = []
    for number, damage in choices:
        data = seeds()[number % len(seeds())]
        for at, cut, patch in damage:
            data = data[:at] + patch + data[at + cut :]
        parts.append(data)
    assert parse(BREAK.join(parts)) >= 0
