import json
import math
import re
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subnyq import Scheme
from subnyq.config.scheme import suggest_rho


def test_branch_k_samples_at_j_r_plus_k_rho():
    scheme = Scheme(1000.0, r=11, rho=5, branches=3)
    assert_allclose(scheme.times(2), [[0, 0.011], [0.005, 0.016], [0.010, 0.021]])
    assert_array_equal(scheme.split(np.arange(32)), [[0, 11], [5, 16], [10, 21]])
    assert (scheme.branches, scheme.rho, scheme.branch_rate) == (3, 5, 1000 / 11)


def test_the_default_is_ordinary_sampling():
    assert_array_equal(Scheme(48000).split([3, 1, 4]), [[3, 1, 4]])
    assert Scheme(48000, r=4).shifts == (0, 1)


@pytest.mark.parametrize("shifts", [(0, 3, 6), (0, -3, -6), (4, 1, 29), (0, 133)])
@pytest.mark.parametrize("count", [0, 5, 200, 201, 207])
def test_split_picks_every_whole_column_at_its_stated_time(shifts, count):
    scheme = Scheme(1.0, 8, shifts=shifts)
    indices = scheme.times(100) + scheme.origin
    assert indices.min() == 0
    assert_array_equal(scheme.split(np.arange(count)), indices[:, indices.max(axis=0) < count])


def test_shifts_are_kept_relative_to_the_first():
    assert Scheme(1.0, 7, shifts=[2, 5, 8]) == Scheme(1.0, 7.0, rho=3.0, branches=3)
    assert Scheme(1.0, 7, shifts=[0, 1, 3]).rho is None


@pytest.mark.parametrize(
    "scheme",
    [
        Scheme(1e9, 50, shifts=[0, -7.02, -13.9]),
        Scheme(1000.0, Fraction(7, 2), Fraction(2, 3)),
        Scheme(np.float32(8), np.int64(5), np.int8(2), np.int64(3)),
        Scheme(1.0),
    ],
    ids=str,
)
def test_a_scheme_survives_json(scheme):
    again = Scheme(**json.loads(json.dumps(scheme.to_dict())))
    assert (again, hash(again)) == (scheme, hash(scheme))


@pytest.mark.parametrize("r", range(2, 31))
def test_whole_shifts_are_refused_exactly_when_they_share_a_factor_with_r(r):
    for rho in range(-r, 2 * r):
        if math.gcd(r, rho) == 1:
            assert Scheme(1.0, r, rho).separation() > 0
            continue
        with pytest.raises(ValueError, match="ambiguous") as refusal:
            Scheme(1.0, r, rho)
        offered = int(re.search(r"use r=\d+, rho=(-?\d+)", str(refusal.value))[1])
        assert math.gcd(r, offered) == 1


def test_a_third_shift_makes_up_for_common_factors():
    assert Scheme(1.0, 12, shifts=[0, 4, 3]).separation() > 0.1
    with pytest.raises(ValueError, match="ambiguous"):
        Scheme(1.0, 12, shifts=[0, 4, 6])


def test_the_nearest_usable_shift_is_suggested():
    assert [suggest_rho(12, near) for near in (0, 3, 4, 5, 9.9)] == [1, 5, 5, 5, 11]


@pytest.mark.parametrize("lengths", [(50, 50, 50), (90, 20, 7)])
@pytest.mark.parametrize("scheme", [Scheme(1.0, 16, 3, 3), Scheme(1.0, 7.5, shifts=[0, -1.3, 2.9])], ids=str)
def test_separation_is_what_the_best_alias_leaves_unexplained(scheme, lengths):
    t = np.concatenate([row[:n] for row, n in zip(scheme.times(90), lengths, strict=True)])
    likeness = [abs(np.exp(2j * np.pi * k / scheme.r * t).mean()) ** 2 for k in range(1, math.ceil(scheme.r))]
    assert scheme.separation(lengths) == pytest.approx(1 - max(likeness))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *[({"rate": bad}, "rate must") for bad in (0, -1, math.nan, math.inf, "1000", True, None)],
        *[({"r": bad}, "r must") for bad in (0.5, 10**6, math.nan, 2j)],
        *[({"branches": bad}, "branches must") for bad in (0, 2.5, 10**6)],
        ({"r": 4, "branches": 1}, "ambiguous"),
        ({"r": 4, "rho": math.nan}, "rho must"),
        ({"r": 4, "rho": 1e12}, "shifts must stay"),
        ({"rho": 1, "shifts": [0, 1]}, "not both"),
        ({"shifts": 3}, "must be a list"),
        ({"shifts": []}, "from 1 to"),
        ({"shifts": [0, "1"]}, "each shift"),
        ({"shifts": [0, 1], "branches": 3}, "disagrees"),
        ({"r": 99_991, "branches": 200}, "r times branches"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Scheme(**{"rate": 1000.0, **arguments})


def test_split_refuses_what_it_cannot_pick():
    with pytest.raises(ValueError, match="1-D"):
        Scheme(1.0, 4).split(np.zeros((2, 40)))
    with pytest.raises(ValueError, match="between full-rate samples"):
        Scheme(1.0, 4, 0.5).split(np.zeros(40))
