from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpwatch.core.conditioning.series import Ring, runs

RATE = 4096
SECONDS = 9


@pytest.fixture(scope="module")
def eventful(lab):
    strain = lab.noise(lab.smooth, SECONDS, RATE)
    strain += lab.blip(SECONDS, 5.99, 3e-20, RATE) + lab.blip(SECONDS, 7.5, 5e-21, RATE)
    strain[round(3.4 * RATE)] = np.nan
    return strain


def same(first, second):
    if first is None or second is None:
        return first is second
    one, other = first.strains[0], second.strains[0]
    return (
        np.array_equal(one.samples, other.samples)
        and np.array_equal(one.valid, other.valid)
        and np.array_equal(one.whitening.taps, other.whitening.taps)
    )


@settings(max_examples=6)
@given(
    cuts=st.sets(st.integers(1, SECONDS * RATE - 1), max_size=30),
    ticks=st.sets(st.integers(56, 16 * SECONDS - 1), min_size=1, max_size=4),
    tracked=st.booleans(),
)
def test_a_snapshot_depends_on_earlier_strain_alone(lab, eventful, cuts, ticks, tracked):
    """Not on later strain, on how it was cut into blocks, or on earlier snapshots."""
    spectrum = None if tracked else lab.smooth
    end = max(ticks) * RATE // 16
    plain = lab.buffers([lab.block(eventful[:end], 0, RATE)], spectrum, window_s=8)

    changed = np.r_[eventful[:end], 1e3 * eventful[end:][::-1]]
    edges = [0, *sorted(cuts), len(changed)]
    blocks = [lab.block(changed[first:last], first / RATE, RATE) for first, last in pairwise(edges)]
    busy = lab.buffers(blocks, spectrum, window_s=8)
    snapshots = [busy.snapshot(lab.ns(tick / 16)) for tick in sorted(ticks)]

    assert snapshots[-1] is not None
    assert same(snapshots[-1], plain.snapshot(lab.ns(max(ticks) / 16)))


def test_a_snapshot_is_not_changed_by_later_ones(lab, eventful):
    buffers = lab.buffers([lab.block(eventful, 0, RATE)], lab.smooth, window_s=4)
    early = buffers.snapshot(lab.ns(6)).strains[0]
    samples, valid = early.samples.copy(), early.valid.copy()
    late = buffers.snapshot(lab.ns(9)).strains[0]
    assert np.array_equal(early.samples, samples) and np.array_equal(early.valid, valid)
    assert late.whitening is early.whitening


def test_time_moves_forward_in_sixteenths(lab):
    buffers = lab.buffers([])
    assert buffers.snapshot(lab.ns(2)) is None
    for seconds in (1, 2.01):
        with pytest.raises(ValueError, match="1/16"):
            buffers.snapshot(lab.ns(seconds))


@given(
    capacity=st.integers(1, 12),
    writes=st.lists(st.tuples(st.integers(-15, 30), st.integers(0, 30)), max_size=8),
)
def test_ring_matches_a_dictionary(capacity, writes):
    ring, model, stop, serial = Ring(capacity, np.int64), {}, 1000, 1
    for jump, length in writes:
        start, values = stop + jump, np.arange(serial, serial + length)
        ring.write(start, values)
        stop, serial = start + length, serial + length
        model = {index: value for index, value in model.items() if index < start}
        model |= dict(zip(range(start, stop), values, strict=True))
        model = {index: value for index, value in model.items() if index >= stop - capacity}
        wanted = range(stop - 20, stop + 5)
        assert ring.read(wanted.start, wanted.stop).tolist() == [model.get(i, 0) for i in wanted]


@given(st.lists(st.booleans()))
def test_runs_rebuild_the_flags(flags):
    found = runs(np.array(flags, bool))
    assert [any(first <= i < last for first, last in found) for i in range(len(flags))] == flags
    assert all(one[1] < other[0] for one, other in pairwise(found))
