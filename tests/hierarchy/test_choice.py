"""The costs and the order by which warps and links are chosen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import theilslopes

from mfbo._hierarchy import choice
from mfbo._hierarchy.choice import Chain, add_level
from mfbo._hierarchy.evidence import screen_warps
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level_fit import Form, fit_level
from mfbo._hierarchy.warps import Identity, Logarithm, candidates
from tests.hierarchy.levels import observations, rough, specs_of

X = np.linspace(0, 1, 25)
DECADES = np.exp(3 * rough(X))
LOG = Logarithm(0.0, 1.0)
SEARCH = ("averaged",)


def contest(top, lowest=DECADES, warp=LOG, rows=X[::2], **options):
    data, specs = observations((X, lowest), (rows, top(rows))), specs_of(2, **options)
    below = Chain((fit_level(data, specs[0], [], Form(warp, "linear")),), 100.0)
    return [(chain.fits[-1], chain.score - 100) for chain in choice._Contest(below, data, specs[1]).chains()]


@pytest.mark.parametrize(("link", "unwarping"), [("linear", 1), ("averaged", 3)])
def test_each_choice_pays_its_cost(link, unwarping):
    found = contest(lambda x: -np.exp(4 * np.cos(7 * x)), tails=(-1, 1), links=[link])
    costs = [fit.evidence - score for fit, score in found]
    assert costs[:3] == pytest.approx([0, unwarping, 5 + 0.1 * 13])
    assert found[1][0].form == Form(Identity(), link)
    assert len({fit.form for fit, _ in found}) == len(found)


@pytest.mark.parametrize(
    ("links", "top", "rows", "tried"),
    [
        (SEARCH, np.cos, 4, ["averaged"]),
        (SEARCH, np.ones_like, 4, ["averaged"]),
        (("linear", "nonlinear"), np.cos, 3, ["linear"]),
        (("linear", "nonlinear"), np.cos, 4, ["linear", "nonlinear"]),
        (("nonlinear",), np.cos, 1, ["linear"]),
        (("nonlinear",), np.cos, 2, ["nonlinear"]),
    ],
)
def test_links_are_tried_once_there_are_rows_to_judge_them(links, top, rows, tried):
    found = contest(top, rough(X), Identity(), X[::8][:rows], links=links)
    assert [fit.form.link for fit, _ in found] == tried
    if len(tried) == 1:
        assert found[0][1] == pytest.approx(found[0][0].evidence)


def test_the_warp_below_is_carried_over_by_a_robust_line():
    def top(x):
        return np.where(x == 0.5, -1e4, 7 - 2 * np.exp(3 * rough(x)))

    ((fit, _),) = contest(top)
    assert (fit.form.warp.sign, fit.form.warp.origin) == (-1, pytest.approx(7))
    x, y = np.random.default_rng(0).normal(size=(2, 9)).round(1)
    assert choice._median_slope(x, y) == pytest.approx(theilslopes(y, x).slope)
    assert choice._median_slope(np.array([-1.0, -1.0 + 1e-12]), y[:2]) == 0


def test_a_search_carries_the_warp_over_in_the_levels_units_and_never_turns_it_round():
    ((fit, _),) = contest(lambda x: 7 + 1000 * np.exp(3 * rough(x)), links=SEARCH)
    assert (fit.form.warp.sign, fit.form.warp.origin) == (1, pytest.approx(7, abs=1e-3))
    ((fit, _),) = contest(lambda x: -np.exp(3 * rough(x)), rows=X[:3], links=SEARCH)
    assert fit.form.warp.sign == 1
    assert choice._ratio_of_gaps(np.array([0.0, 1, 3]), np.array([10.0, 0, 4])) == 6 / 2


def test_a_warp_is_found_where_runs_crowd_on_a_kinked_minimum():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.random((30, 2)), 0.4 + 0.02 * rng.normal(size=(70, 2))])
    y = -np.exp(4 * np.linalg.norm(x - 0.4, axis=1) + 0.01 * rng.normal(size=100))
    data, (spec,) = observations((x, y)).distinct()[0], specs_of(1, tails=(-1,), dim=2)
    plain, true = (fit_level(data, spec, [], Form(warp, "linear")) for warp in (Identity(), Logarithm(0.0, -1.0)))
    found = fit_level(data, spec, [], Form(choice._promising_warp(plain, [-1], 7.5), "linear"))
    assert found.evidence > (plain.evidence + true.evidence) / 2 > plain.evidence + 3


def test_a_warp_is_promising_if_it_gains_what_is_needed():
    fit = fit_level(observations((X, np.exp(3 * rough(X)))), specs_of(1)[0], [])
    scores = np.concatenate([screen_warps(fit.solved, fit.rows.y, each) for each in candidates(fit.rows.y, [1])])
    gain = scores.max() - screen_warps(fit.solved, fit.rows.y, Identity())[0]
    best = choice._best_screened(fit.solved, fit, [1], gain - 0.01)
    assert screen_warps(fit.solved, fit.rows.y, best) == pytest.approx(scores.max())
    assert choice._best_screened(fit.solved, fit, [1], gain + 0.01) is None


def test_the_best_chain_without_warps_stays_while_the_rows_left_could_make_up_for_it():
    data = observations((X, np.exp(3 * rough(X))), (X[::4], 5 * np.exp(3 * rough(X[::4])) + X[::4]))
    specs = specs_of(2, tails=(-1, 1))
    warped, plain = add_level([Chain()], data, specs[0])
    assert (warped.unwarped, plain.unwarped, warped.score > plain.score) == (False, True, True)
    for behind, stays in ((4 * 7 - 0.1, True), (4 * 7 + 0.1, False)):
        chains = add_level([warped, replace(plain, score=warped.score - behind)], data, specs[1])
        assert any(chain.fits[0] is plain.fits[0] for chain in chains) == stays
    assert len(add_level([Chain()], observations((X, X + 0.1 * np.sin(9 * X))), specs_of(1)[0])) == 1


@pytest.mark.parametrize(("repeatable", "repeat", "is_rough"), [(True, 0, True), (False, 0, False), (True, 1, False)])
def test_the_top_levels_noise_is_roughness_if_it_is_repeatable_and_no_repeat_differs(repeatable, repeat, is_rough):
    x = np.r_[[0.0] * repeat, X]
    y = np.sin(3 * x) + 0.2 * np.random.default_rng(0).normal(size=len(x))
    (fit,) = fit_hierarchy(observations((x, y)), specs_of(1, noise="learn", repeatable=repeatable))
    assert np.allclose(fit.solved.predict(x[1:, None]), y[1:], atol=1e-6) == is_rough
    assert (fit.solved.stage.noise == 0) == is_rough


def test_a_search_keeps_the_roughness_below_while_no_run_speaks_against_it():
    scattered = np.sin(3 * X) + 0.1 * np.random.default_rng(0).normal(size=len(X))
    data = observations((X, scattered), (X[:1], [1.0]))  # one row has the same evidence either way
    lowest, _ = fit_hierarchy(data, specs_of(2, tails=(-1,), links=SEARCH, noise="auto"))
    assert lowest.solved.hyper.noise > 0
    assert lowest.solved.parameters.rough
