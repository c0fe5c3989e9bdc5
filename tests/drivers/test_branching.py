import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subnyq import Scheme
from subnyq.config.errors import InputError
from subnyq.drivers.base import Block, Chunk, Gap, SignalInfo
from subnyq.drivers.branching import Branched, separate_channels
from subnyq.drivers.timing import Span, cut


class Listed:
    def __init__(self, items, channels=1, full_scale=None):
        self.info = SignalInfo("listed", 100.0, tuple("abc"[:channels]), full_scale=full_scale)
        self._items = items

    def chunks(self):
        yield from self._items


def ramp(start, stop):
    """Each sample is its own index."""
    return Chunk(np.arange(start, stop, dtype=float)[None], start)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 60), st.sampled_from([True, True, True, False])), max_size=12),
    st.sampled_from([(1, None, 1), (7, 3, 4), (7, -3, 4), (5, 12, 3), (50, 1, 2)]),
    st.integers(1, 5),
)
def test_however_the_source_cuts_or_loses_chunks_every_sample_is_in_its_place(pieces, shape, most):
    scheme, items, end = Scheme(100.0, *shape), [], 0
    for length, arrives in pieces:
        items.append(ramp(end, end + length) if arrives else Gap(end / 100, length, "overflow"))
        end += length
    counted, kept = 0, []
    for item in Branched(Listed(items), scheme).blocks():
        if isinstance(item, Gap):
            counted += item.lost
        for piece in cut(item, 100.0, most / scheme.branch_rate) if isinstance(item, Block) else []:
            counted += piece.covers
            kept.append(piece.samples)
            np.testing.assert_allclose(
                piece.samples, 100 * (piece.time + scheme.times(len(piece.samples[0]))), atol=1e-9
            )
    assert counted == end
    if kept and all(arrives for _, arrives in pieces):
        np.testing.assert_array_equal(np.hstack(kept), scheme.split(np.arange(end)))


def test_a_jump_in_the_index_is_a_gap():
    items = list(Branched(Listed([ramp(0, 10), ramp(25, 30)]), Scheme(100.0)).blocks())
    assert items[1] == Gap(0.1, 15, "missing samples")


def test_clipping_is_found_before_the_gains_are_corrected_and_survives_cutting():
    samples = np.array([[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, -1.0]])
    source = Listed([Chunk(samples, 0)], channels=2, full_scale=1.0)
    (block,) = Branched(source, Scheme(300.0, 3, 1), "channels", lambda x: x / 2).blocks()
    assert (block.clipped, block.samples.max()) == (((2, 4), (5, 6)), 0.5)
    assert [piece.clipped for piece in cut(block, 100.0, 0.03)] == [((2, 3),), ((0, 1), (2, 3))]


def test_separate_channels_each_get_their_row_and_every_gap():
    gap = Gap(0.02, None, "device lost")
    a, b = separate_channels(Listed([Chunk(np.array([[1, 2], [3, 4]]), 0), gap], channels=2))
    (chunk, *rest), first = b.chunks(), list(a.chunks())
    assert (b.info.name, chunk.samples.tolist(), rest, first[1]) == ("listed:b", [[3, 4]], [gap], gap)


@pytest.mark.parametrize(
    ("scheme", "mode", "words"),
    [
        (Scheme(100.0, 2.5, 1), "decimate", "whole numbers"),
        (Scheme(200.0, 2, 1), "channels", "one --channel per branch"),
        (Scheme(100.0), "triggered", "cannot work in triggered mode"),
    ],
)
def test_a_scheme_that_the_source_cannot_give_is_refused(scheme, mode, words):
    with pytest.raises(InputError, match=words):
        Branched(Listed([]), scheme, mode)


def test_a_span_counts_only_the_loss_inside_it():
    items = [ramp(0, 5), Gap(0.05, 10, "overflow"), ramp(15, 25), Gap(0.25, 50, "overflow"), ramp(75, 80)]
    waiting, first, chunk, last, _ = Span(Listed(items), start=0.1, duration=0.2).chunks()
    assert waiting is None  # or a long --start would look like a source that hangs
    assert (first, last) == (Gap(0.0, 5, "overflow"), Gap(0.15, 5, "overflow"))
    assert (chunk.index, chunk.samples[0, 0]) == (5, 15)
