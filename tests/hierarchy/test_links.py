"""The links' prior, likelihood, sampler and process, against dense computations and simulations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.linalg import null_space
from scipy.special import ndtr, softmax
from scipy.stats import multivariate_normal

from mfbo._hierarchy.ensemble import Ensemble, LevelDraws
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.links.likelihood import LinkRows
from mfbo._hierarchy.links.posterior import sample_links
from mfbo._hierarchy.links.prior import Column, LinkPrior
from mfbo._hierarchy.links.process import Average, Members
from mfbo._hierarchy.links.tempering import posterior_particles, prior_particles
from tests.helpers import condition, correlation
from tests.hierarchy.levels import observations, specs_of

DESIGNS = np.random.default_rng(0).random((60, 2)) * [1, 3] + [0, 5]


def lowest(x):
    return np.sin(5 * x[:, 0]) + np.cos(x[:, 1])


def middle(x):
    return 3 * lowest(x) + np.sin(3 * x[:, 0] + x[:, 1])


def top(x):
    return 10 - 0.1 * x[:, 1] ** 2 + 0.5 * middle(x)


def fits_of(*pairs, stated=0.0, noise="auto"):
    data = observations(*((x, function(x)) for x, function in pairs))
    data = replace(data, noise=np.where(data.s == len(pairs) - 1, stated, 0.0)).distinct()[0]
    specs = specs_of(len(pairs), links=("averaged",), noise="auto", dim=data.x.shape[1])
    return fit_hierarchy(data, [*specs[:-1], replace(specs[-1], noise=noise)])


def prior_of(fits, links_below=(), count=None):
    rows = LinkRows.of(fits, links_below)
    return rows, LinkPrior(fits, rows, count or len(fits) - 1)


def own_covariance(link, k, a, b):
    """Of one draw's difference, written out."""
    a, b = ((x - link.frame.centre) / link.frame.width for x in (a, b))
    *log_lengthscales, quadratic, polynomial = link.theta[k].numpy()
    quadratic, polynomial = 1 / (1 + np.exp(-np.array([quadratic, polynomial])))
    plane = 12 / a.shape[1] * a @ b.T
    smooth = (1 - polynomial) * correlation(link.kernel, a, b, np.exp(log_lengthscales))
    smooth += polynomial * ((1 - quadratic) * plane + quadratic * plane**2)
    r = np.linalg.norm(a[:, None] - b, axis=-1) / 0.005
    return float(link.variance[k]) * (smooth + float(link.noise[k] * link.shared[k]) * (1 + r) * np.exp(-r))


def own_noise(link, k):
    return 0.0 if link.shared[k] else float(link.variance[k] * link.noise[k])


def dense_member(fits, links, k, x, s):
    """One member's posterior at some points, from the joint prior of all levels at all designs."""
    levels = [fit.solved.level for fit in fits[1:]]
    x = np.vstack([*(level.data.x for level in levels), x])
    s = np.concatenate([*(level.data.s for level in levels), s])
    process, points = fits[0].solved.project(torch.from_numpy(x))
    mean, covariance = points.mean.numpy(), process.covariance(points, points).numpy()
    for level, link in zip(levels, links, strict=True):
        reaches = s > len(level.below) - 1
        rho = np.where(reaches, float(link.rho[k]), 1.0)
        intercept = 1e7 if len(level.data) else 0.0
        mean = rho * mean
        own = own_covariance(link, k, x, x) + intercept
        covariance = np.outer(rho, rho) * covariance + np.outer(reaches, reaches) * own
    y = np.concatenate([level.frame.standardised(level.data.y) for level in levels])
    noise = [level.stated_noise + own_noise(link, k) for level, link in zip(levels, links, strict=True)]
    return condition(mean, covariance, y, np.concatenate(noise) + 1e-9)


@pytest.mark.parametrize(("middle_rows", "stated"), [(6, 0.0), (0, 0.02)])
def test_each_member_is_the_conditioned_joint_prior_and_the_average_has_their_moments(middle_rows, stated):
    pairs = (DESIGNS[:8], lowest), (DESIGNS[5 : 5 + middle_rows], middle), (DESIGNS[9:13], top)
    fits = fits_of(*pairs, stated=stated)
    links = sample_links(fits)
    links = [replace(link, variance=link.variance + 0.1, shared=torch.arange(16) % 2 == 0) for link in links]
    members = Members(fits, links)
    s = np.array([2, 0, 1, 2])
    for x in (np.vstack([DESIGNS[20:23], DESIGNS[9] + 1e-3]), DESIGNS[[30] * 4]):
        means, covariances = map(np.array, zip(*(dense_member(fits, links, k, x, s) for k in range(16)), strict=True))
        batch = torch.from_numpy(x).expand(3, -1, -1), torch.from_numpy(s).expand(3, -1)
        points = members.project(*batch)
        close = {"atol": 1e-3, "rtol": 1e-3}
        np.testing.assert_allclose(points.mean[:, 1], means, **close)
        np.testing.assert_allclose(members.covariance(points, points)[:, 1], covariances, **close)
        np.testing.assert_allclose(members.variance(points)[:, 1], covariances.diagonal(0, 1, 2), **close)

        average = Average(members)
        points = average.project(*batch)
        total = covariances.mean(0) + np.cov(means.T, ddof=0)
        np.testing.assert_allclose(points.mean[1], means.mean(0), **close)
        np.testing.assert_allclose(average.covariance(points, points)[1], total, **close)
        np.testing.assert_allclose(average.variance(points)[1], total.diagonal(), **close)
    noise = np.mean([own_noise(links[1], k) for k in range(16)]) + stated / fits[2].solved.frame.scale ** 2
    assert float(average.noise(*batch)[0, 0]) == pytest.approx(noise)


def test_a_campaigns_surrogate_has_the_same_members():
    fits = fits_of((DESIGNS[:8], lowest), (DESIGNS[5:11], middle), (DESIGNS[9:13], top), noise="learn")
    links, best = sample_links(fits), fits[0].solved.parameters
    fixed = LevelDraws(
        fits[0].form.warp,
        best,
        [replace(best, hyper=replace(best.hyper, variance=fits[0].solved.variance), known=True)],
    )
    drawn = Ensemble.of(fits)
    assert [len(level.draws) for level in drawn.levels[1:]] == [32, 32]
    specs = [fit.solved.level.spec for fit in fits]
    ensemble = Ensemble(drawn.data, specs, [fixed, *map(LevelDraws.of_link, fits[1:], links)])
    means, variances = (each[::4] for each in ensemble.moments(DESIGNS[20:23], 2))
    members, frame = Members(fits, links), fits[2].solved.frame
    points = members.project(torch.from_numpy(DESIGNS[20:23]), torch.full((3,), 2))
    np.testing.assert_allclose(frame.standardised(means), points.mean, atol=1e-4)
    expected = members.variance(points) + links[1].noise_variance[:, None]
    np.testing.assert_allclose(variances / frame.scale**2, expected, rtol=1e-3)


def test_the_likelihood_is_that_of_the_contrasts_between_the_rows():
    fits = fits_of((DESIGNS[:8], lowest), (DESIGNS[5:9], middle), (DESIGNS[9:14], top), stated=0.01, noise="learn")
    below = sample_links(fits[:2])
    rows, prior = prior_of(fits, below)
    normals = prior_particles(8, prior.size)
    draws, ancestors = prior.draws(normals), prior.ancestors(normals)
    assert len(set(ancestors.tolist())) == 8
    x, contrasts = rows.x.numpy(), null_space(np.ones((1, 5))).T
    y = fits[2].solved.frame.standardised(top(x))
    logs, rho_means, rho_stds = [], [], []
    for k in range(8):
        mean, lower = dense_member(fits[:2], below, ancestors[k], x, np.ones(5, dtype=int))
        noise = own_noise(draws, k) + 0.01 / fits[2].solved.frame.scale ** 2
        rho, slope = float(draws.rho[k]), contrasts @ mean
        play = (0.3 * rho) ** 2 * (1 - float(draws.correlation[k]) ** 2)
        covariance = contrasts @ (rho**2 * lower + own_covariance(draws, k, x, x) + noise * np.eye(5)) @ contrasts.T
        covariance += play * np.outer(slope, slope)
        residuals = np.array([contrasts @ y - sign * rho * slope for sign in (1, -1)])
        logs.append(multivariate_normal.logpdf(residuals, cov=covariance) + np.log([0.9999, 0.0001]))
        gain = np.linalg.solve(covariance, play * slope)
        rho_means.append([rho, -rho] + residuals @ gain)
        rho_stds.append((play - play * slope @ gain) ** 0.5)
    found, constant = rows.judged(draws, ancestors), 2 * np.log(2 * np.pi) - np.log(5) / 2
    np.testing.assert_allclose(found.logs, np.array(logs) + constant, rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(found.rho_means, rho_means, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(found.rho_stds, rho_stds, rtol=1e-3)
    singular = replace(draws, variance=draws.variance - 1e12)
    assert (rows.judged(singular, ancestors).logs == -np.inf).all()


def test_the_sampler_finds_a_narrow_gaussian_posterior_and_keeps_the_prior_elsewhere():
    def log_likelihood(particles):
        return -np.square((particles[:, :2] - [2.0, -1.0]) / [0.01, 1.0]).sum(1) / 2

    particles = posterior_particles(log_likelihood, 4096, 4)
    means, stds = np.array([2, -0.5, 0, 0]), np.array([0.01, 0.5**0.5, 1, 1])
    np.testing.assert_allclose((particles.mean(0) - means) / stds, 0, atol=0.12)
    np.testing.assert_allclose(particles.std(0), stds, rtol=0.08)


def test_the_sampler_weighs_two_modes_and_avoids_what_is_impossible():
    def log_likelihood(particles):
        return np.select([particles[:, 0] > 1, particles[:, 0] < -2], [0.0, np.log(20)], -np.inf)

    particles = posterior_particles(log_likelihood, 4096, 1)[:, 0]
    assert ((particles > 1) | (particles < -2)).all()
    assert (particles > 1).mean() == pytest.approx(ndtr(-1) / (ndtr(-1) + 20 * ndtr(-2)), abs=0.04)
    with pytest.raises(NotPSDError, match="every draw"):
        posterior_particles(lambda particles: np.full(len(particles), -np.inf), 32, 1)


@pytest.mark.parametrize("trust", [1.0, 0.3])
def test_the_members_match_plain_importance_sampling(trust):
    fits = fits_of((DESIGNS[:30], lowest), (DESIGNS[:5], top))
    rows, prior = prior_of(fits)
    normals = np.random.default_rng(1).standard_normal((8000, prior.size))
    draws = prior.draws(normals)
    logs, rho_means, rho_stds = rows.judged(draws, prior.ancestors(normals))
    weights = softmax(trust * logs[:, 0].numpy())
    draws = replace(
        draws, rho=rho_means[:, 0] + rho_stds * torch.from_numpy(np.random.default_rng(2).normal(size=len(logs)))
    )
    (link,) = sample_links(fits, plenty=8, trust=trust)
    for feature in (
        lambda each: each.correlation.numpy(),
        lambda each: each.scale.log().numpy(),
        lambda each: each.rho.asinh().numpy(),
    ):
        mean = weights @ feature(draws)
        std = (weights @ (feature(draws) - mean) ** 2) ** 0.5
        assert feature(link).mean() == pytest.approx(mean, abs=0.3 * std)
        assert feature(link).std() == pytest.approx(std, rel=0.3)


def test_the_prior_has_its_stated_quantiles_and_r_is_the_correlation_over_the_space():
    fits = fits_of((DESIGNS, lambda x: 40 * lowest(x)), (DESIGNS[:1], top))
    _, prior = prior_of(fits)
    draws = prior.draws(prior_particles(1024, prior.size))
    r = draws.correlation.numpy()
    np.testing.assert_allclose(np.quantile(1 - r**2, [0.05, 0.2, 0.5]), [2e-3, 0.03, 0.2], rtol=0.1)
    assert (r == 0).mean() == pytest.approx(0.05, abs=0.002)
    np.testing.assert_allclose(draws.scale, 1)  # one row gives no units
    np.testing.assert_allclose(draws.rho, r)
    centring = np.eye(60) - 1 / 60
    linked = np.flatnonzero(r < 0.99)[:40]
    own = [np.trace(centring @ own_covariance(draws, k, DESIGNS, DESIGNS)) / 59 / (1 - r[k] ** 2) for k in linked]
    assert np.median(own) == pytest.approx(1, abs=0.25)  # 32 pairs give a variance to about a quarter


def test_a_differences_variance_over_pairs_is_half_its_mean_squared_step():
    _, prior = prior_of(fits_of((DESIGNS[:12], lowest), (DESIGNS[:4], top)))
    draws = prior.draws(prior_particles(16, prior.size))
    pairs = np.stack([DESIGNS[:3], [DESIGNS[3], DESIGNS[4], DESIGNS[2] + 2e-3]], axis=1)
    expected = [np.mean([[1, -1] @ own_covariance(draws, k, x, x) @ [1, -1] for x in pairs]) / 2 for k in range(16)]
    np.testing.assert_allclose(draws.variance_over(torch.from_numpy(pairs)), expected, rtol=1e-6)


def test_more_levels_in_between_leave_the_lowest_about_as_useful():
    one = DESIGNS[:1]
    links = sample_links(fits_of((DESIGNS[:12], lowest), (one, middle), (one, middle), (one, top)), plenty=16)
    through = np.prod([link.correlation.numpy() for link in links], axis=0)
    assert 0.75 < np.median(through) < 0.9  # three whole links would give about 0.45
    assert (through == 0).mean() == pytest.approx(0.05, abs=0.035)


def test_the_scale_is_centred_on_what_gives_the_rows_their_variance():
    fits = fits_of((DESIGNS[:6], lowest), (DESIGNS[20:30], top), noise="learn")
    rows, prior = prior_of(fits)
    draws = prior.draws(prior_particles(256, prior.size))
    x, centring = rows.x.numpy(), np.eye(10) - 0.1
    mean, lower = rows.lower_means[0].numpy(), rows.lower_covariances[0].numpy()
    second_moments = [
        float(draws.rho[k]) ** 2 * (lower + np.outer(mean, mean))
        + own_covariance(draws, k, x, x)
        + own_noise(draws, k) * np.eye(10)
        for k in range(256)
    ]
    log_stds = np.log([np.trace(centring @ each) / 9 for each in second_moments]) / 2
    assert (log_stds.mean(), log_stds.std()) == (pytest.approx(0, abs=0.1), pytest.approx(1.5, abs=0.1))
    assert not draws.shared.any()


def test_units_do_not_matter():
    def predictions(cheap):
        fits = fits_of((DESIGNS[:25], cheap), (DESIGNS[22:27], top))
        return Members(fits, sample_links(fits)).project(torch.from_numpy(DESIGNS), torch.ones(60, dtype=int)).mean

    np.testing.assert_allclose(predictions(lambda x: 1e3 * lowest(x) - 5e4), predictions(lowest), atol=1e-3)


def test_a_reversed_link_needs_real_evidence():
    def chance(rows):
        (link,) = sample_links(fits_of((DESIGNS, lowest), (rows, lambda x: -middle(x))), plenty=2)
        np.testing.assert_array_equal(link.rho.sign(), link.correlation.sign())
        return (link.rho < 0).double().mean()

    assert chance(DESIGNS[np.argsort(lowest(DESIGNS))[-3:]]) < 0.05
    assert chance(DESIGNS[:20]) > 0.9


def test_a_level_with_many_rows_keeps_its_fitted_kernel_and_shows_its_link():
    x = np.random.default_rng(0).random((90, 2)) * [1, 3] + [0, 5]
    fits = fits_of((x, lowest), (x[:70], middle))
    (link,) = sample_links(fits)
    np.testing.assert_array_equal(link.theta, np.tile(fits[1].solved.hyper.theta, (8, 1)))
    units = fits[1].solved.frame.scale / fits[0].solved.frame.scale
    rho = units * link.rho.numpy()
    assert rho.mean() == pytest.approx(3, abs=2 * rho.std())
    assert (link.correlation > 0.6).all()


def test_a_middle_levels_noise_reaches_the_top_only_if_the_top_shows_it():
    scatter = np.random.default_rng(0).normal(size=24)
    for share, shared in ((1, True), (0, False)):
        pairs = [
            (DESIGNS[:40], lowest),
            (DESIGNS[:24], lambda x: lowest(x) + 0.5 * scatter),
            (DESIGNS[:12], lambda x, share=share: lowest(x) + 0.5 * share * scatter[:12]),
        ]
        below, above = sample_links(fits_of(*pairs))
        assert (below.shared == shared).double().mean() > 0.8
        assert above.shared.all()


def test_jitter_between_close_runs_is_roughness_and_leaves_the_link_alone():
    x = np.r_[np.linspace(0, 1, 6), 0.5 + 2e-4 * np.arange(1, 7)][:, None]
    jitter = 0.03 * np.random.default_rng(0).normal(size=12)
    cheap = np.linspace(0, 1, 30)[:, None], lambda x: np.sin(9 * x[:, 0])
    (link,) = sample_links(fits_of(cheap, (x, lambda x: np.sin(9 * x[:, 0]) + jitter)))
    assert link.correlation.median() > 0.97  # the truth is 0.999


def test_inherited_lengthscales_are_the_lowest_levels_in_the_users_units():
    fits = fits_of((DESIGNS, lambda x: np.sin(9 * x[:, 0]) * np.cos(3 * x[:, 1])), (DESIGNS[:4], top))
    _, prior = prior_of(fits)
    normals = np.zeros((2, prior.size))
    normals[:, Column.INHERITED] = -0.1, 0.1
    draws, below = prior.draws(normals), fits[0].solved
    inherited, default = draws.theta[:, :2].exp().numpy()
    np.testing.assert_allclose(inherited * draws.frame.width, np.exp(below.hyper.theta[:2]) * below.frame.width)
    assert default[0] == default[1] != inherited[0]


@pytest.mark.parametrize(("noise", "under_a_hundredth"), [("auto", 0.35), ("learn", 0.1 + 0.85 / 4)])
def test_the_differences_kernel_has_its_stated_prior(noise, under_a_hundredth):
    _, prior = prior_of(fits_of((DESIGNS[:12], lowest), (DESIGNS[:4], top), noise=noise))
    draws = prior.draws(prior_particles(1024, prior.size))
    polynomial = draws.theta[:, -1].exp().numpy()
    shares = [np.mean(polynomial < 0.05), np.mean(polynomial > 1), np.mean(draws.noise.numpy() < 0.01)]
    assert shares == pytest.approx([0.5, 0.15, under_a_hundredth], abs=0.005)


def test_each_members_link_is_scaled_to_its_own_level_below():
    below, above = sample_links(fits_of((DESIGNS[:12], lowest), (DESIGNS[:3], middle), (DESIGNS[:1], top)))
    assert below.scale.log().std() > 0.1
    np.testing.assert_allclose(above.rho * below.scale, above.correlation * above.scale)
