"""Warps and the mixture that is seen through them, against their formulas."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from mfbo._hierarchy.mixture import WarpedMixture
from mfbo._hierarchy.warps import Identity, Logarithm, Squash, candidates, distinct_values, warped
from tests.helpers import finite_differences
from tests.hierarchy.levels import observations

Y = np.array([-2.0, -0.5, 0.3, 4.0, 50.0])
WARPS = [Identity(), Logarithm(-3.0, 1.0), Logarithm(60.0, -1.0), Squash(-1.0, 0.0, 1.0, 9.0, 0.1)]


def test_the_formulas():
    np.testing.assert_allclose([WARPS[1](Y), WARPS[2](Y)], [np.log(Y + 3), -np.log(60 - Y)])
    ends = -0.1 * np.log(11), 1 + 0.1 * np.log(81)
    expected = [ends[0] - 1 / 11, -0.1 * np.log(6), 0.3, 1 + 0.1 * np.log(31), ends[1] + 41 / 81]
    np.testing.assert_allclose(WARPS[3](Y), expected)


@pytest.mark.parametrize("warp", WARPS)
def test_a_warps_inverse_and_slope_and_what_it_does_to_noise(warp):
    slopes = finite_differences(warp, Y).diagonal()
    np.testing.assert_allclose(warp.inverse(warp(Y)), Y)
    np.testing.assert_allclose(np.exp(warp.log_slope(Y)), slopes, rtol=1e-5)
    rows = warped(replace(observations((Y, Y)), noise=np.full(5, 0.3)), warp)
    np.testing.assert_allclose([rows.y, rows.noise], [warp(Y), 0.3 * slopes**2], rtol=1e-5)


def test_a_logarithm_stays_finite_past_its_origin_and_far_out():
    assert WARPS[1](np.array([-5.0])) == -300
    assert WARPS[2].inverse(np.array([-1e9])) == pytest.approx(-np.exp(300))


def test_tails_and_words():
    one_sided = [Squash(0.0, 0.0, 1.0, 9.0, 0.1), Squash(-4.0, 0.5, 9.0, 9.0, 0.1)]
    assert [each.tails for each in WARPS + one_sided] == [(), (1,), (-1,), (-1, 1), (1,), (-1,)]
    assert [each.describe().split("distance ")[-1] for each in WARPS[1:3]] == ["above -3", "below 60"]
    assert [each.describe() for each in one_sided] == ["values above 1 are squashed", "values below 0.5 are squashed"]


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("slope", [2.5, -0.5])
def test_a_warp_that_is_moved_to_other_units_gives_the_same_values_up_to_units(warp, slope):
    y = slope * Y[1:4] + 7
    correlation = np.corrcoef(warp.moved(slope, 7.0, y)(slope * Y + 7), warp(Y))[0, 1]
    assert correlation == pytest.approx(np.sign(slope), abs=1e-12)


def test_a_moved_warp_spans_the_new_outputs():
    assert Logarithm(1.0, 1.0).moved(1.0, 0.0, np.array([0.5, 3.0])) == Logarithm(0.0, 1.0)
    assert Logarithm(1.0, -1.0).moved(1.0, 0.0, np.array([-9.0, 1.5])) == Logarithm(2.0, -1.0)
    assert Logarithm(1.0, 1.0).moved(1.0, 0.0, np.array([1.0, 3.0, 9.0])).origin == pytest.approx(1 - 0.002)
    assert Squash(0.0, 0.0, 1.0, 9.0, 0.1).moved(1.0, 0.0, Y) == Squash(-2.0, -2.0, 1.0, 50.0, 0.1)
    assert Squash(-1.0, 0.0, 9.0, 9.0, 0.1).moved(1.0, 0.0, Y) == Squash(-2.0, 0.0, 50.0, 50.0, 0.1)


def test_values_that_repeat_up_to_rounding_count_once():
    y = 1e3 + np.array([3.0, 1.0, 1.0 + 1e-11, 2.0, 2.0 + 1e-7, 3.0])
    assert distinct_values(y).tolist() == y[[1, 3, 4, 0]].tolist()


def test_the_candidates_come_from_the_ranks_and_the_most_striking_gap():
    y = np.r_[0.0, 2.0 + np.arange(17), 100.0, 101.0, 102.0]
    logarithms, squashes = candidates(y[::-1], [1])
    np.testing.assert_allclose(logarithms.origin[:, 0], -np.geomspace(0.2, 102, 32))
    found = {astuple(squashes.pick(k)) for k in range(len(squashes.low))}
    assert found == {(0, 0, high, 102, share * high) for high in y[[10, 14, 17, 18]] for share in (0.5, 0.1, 0.02)}


def test_every_candidate_has_its_mirror_image():
    y = np.random.default_rng(0).normal(size=12) ** 3
    for tails in ([1], [-1, 1]):
        for own, mirrored in zip(candidates(y, tails), candidates(-y, [-each for each in tails]), strict=True):
            np.testing.assert_allclose(np.sort(own(y), axis=0), np.sort(-mirrored(-y), axis=0), atol=1e-12)


@pytest.mark.parametrize("components", [1, 5])
@pytest.mark.parametrize("probability", [0.001, 0.5, 0.975])
def test_the_quantiles_of_a_mixture(components, probability):
    rng = np.random.default_rng(0)
    means, stds = 1e6 + rng.normal(size=(components, 7)), np.exp(2 * rng.normal(size=(components, 7)))
    mixture = WarpedMixture(means, stds, [Identity()] * components)
    values = mixture.quantile(probability)
    np.testing.assert_allclose(norm.cdf(values, means, stds).mean(0), probability, rtol=1e-5)
    np.testing.assert_allclose(mixture.probability_below(values), probability, rtol=1e-5)


def test_equal_components_have_their_own_quantile():
    mixture = WarpedMixture(np.full((3, 2), [0.5, 1e12]), np.full((3, 2), [2.0, 1e-9]), [Identity()] * 3)
    np.testing.assert_allclose(mixture.quantile(0.9), norm.ppf(0.9, [0.5, 1e12], [2.0, 1e-9]), rtol=1e-10)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_prediction_passes_a_warped_extreme_only_as_far_as_is_95_percent_certain(sign):
    logs = np.array([[-3.0, 1.0, 2.5, 5.0]])
    mixture = WarpedMixture(sign * logs, np.ones((1, 4)), [Logarithm(0.0, sign)])
    found = mixture.prediction(*np.sort(sign * np.exp([0.0, 2.0]))[:, None].repeat(4, axis=1))
    np.testing.assert_allclose(sign * found, np.exp([-3, 1, 2, 5 - norm.ppf(0.95)]))


@pytest.mark.parametrize("probability", [0.001, 0.3, 0.999])
def test_the_quantiles_of_components_with_different_warps(probability):
    warps = [Logarithm(-1.0, 1.0), Identity(), Logarithm(9.0, -1.0), Logarithm(0.5, 1.0)]
    means, stds = np.array([[0.0], [2.0], [-1.0], [0.0]]), np.array([[1.0], [0.1], [2.0], [20.0]])
    (y,) = WarpedMixture(means, stds, warps).quantile(probability)
    shares = [lognorm.cdf(y, 1, -1), norm.cdf(y, 2, 0.1), lognorm.sf(9 - y, 2, 0, np.e), lognorm.cdf(y, 20, 0.5)]
    assert np.mean(shares) == pytest.approx(probability, rel=1e-6)


def test_a_few_warped_components_do_not_hold_a_prediction_back():
    warps = [Identity(), Identity(), Logarithm(0.0, 1.0)]
    mixture = WarpedMixture(np.array([[5.0], [5.0], [np.log(5)]]), np.ones((3, 1)), warps)
    assert mixture.prediction(np.zeros(1), np.ones(1)) == pytest.approx([5])


def test_a_warps_placement_is_its_slope_at_the_values_that_placed_it_over_its_mean_slope():
    y = np.array([1.0, 3.0, 4.0, 11.0])
    assert Logarithm(0.5, 1.0).log_placement(y) == pytest.approx(np.log(2 / (np.log(10.5 / 0.5) / 10)))
    mean_slopes = (1 + 0.5 * np.log(5)) / 3, (1 + 0.5 * np.log(15)) / 8
    assert Squash(1.0, 3.0, 4.0, 11.0, 0.5).log_placement(y) == pytest.approx([-np.log(mean_slopes).sum()])
