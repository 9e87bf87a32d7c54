"""One method's cost over its peers', with standard errors. A method's *figures* on a problem are `{seed: cost}`."""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.common import Results, table


class Ratio(NamedTuple):
    value: float
    log_variance: float
    """Of the value's logarithm, from one draw of the seeds to another. NaN with one seed."""


def measured(path, search, seeds):
    """The figures of `search(seed)`, which returns the costs to the targets. They are kept in the file `path`."""
    kept = Results(path)
    return {seed: float(np.mean(kept.get((seed,), partial(search, seed))["costs"])) for seed in seeds}


def ratio(own, peer):
    """Of the mean costs on the seeds that both have, if any. Its variance is the jackknife's, over those seeds."""
    pairs = np.array([(own[seed], peer[seed]) for seed in own if seed in peer])
    if not len(pairs):
        return None
    totals = pairs.sum(0)
    if len(pairs) == 1:
        return Ratio(float(totals[0] / totals[1]), np.nan)
    without_one = np.log(totals - pairs) @ [1, -1]
    return Ratio(float(totals[0] / totals[1]), float((len(pairs) - 1) * without_one.var()))


def geometric_mean(ratios):
    """With two standard errors: for other seeds of these problems, and for other problems like them."""
    logs, count = np.log([each.value for each in ratios]), len(ratios)
    mean = float(np.exp(logs.mean()))
    over_seeds = np.sqrt(sum(each.log_variance for each in ratios)) / count
    over_problems = logs.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return mean, mean * float(over_seeds), mean * float(over_problems)


def compare(method, own, peers):
    """Print a table of the problems and one of the peers.

    Args:
        method: The name of the method to compare.
        own: Its figures, by problem.
        peers: The peers' figures, by problem and then by peer.

    Returns:
        The ratios, by peer and then by problem.
    """
    ratios = {}
    for name in own:
        for peer, figures in peers[name].items():
            if found := ratio(own[name], figures):
                ratios.setdefault(peer, {})[name] = found
    rows = []
    for name in own:
        costs = [_mean_cost(peers[name][peer], own[name]) if name in ratios[peer] else "" for peer in ratios]
        shares = [f"{found[name].value:.2f}" if name in found else "" for found in ratios.values()]
        rows.append([name, _mean_cost(own[name], own[name]), *costs, *shares])
    table(["problem", method, *ratios, *(f"over {peer}" for peer in ratios)], rows)
    header = ["peer", "geometric mean", "error over seeds", "error over problems", "problems lost", "worst cases"]
    table(header, [[peer, *_summary(found)] for peer, found in ratios.items()])
    return ratios


def _mean_cost(figures, seeds):
    return float(np.mean([figures[seed] for seed in seeds if seed in figures]))


def _summary(ratios):
    figures = ["" if np.isnan(each) else f"{each:.2f}" for each in geometric_mean(ratios.values())]
    lost = sum(round(each.value, 2) > 1 for each in ratios.values())
    worst = sorted(ratios, key=lambda name: -ratios[name].value)[:2]
    return [*figures, f"{lost} of {len(ratios)}", ", ".join(f"{ratios[name].value:.2f} ({name})" for name in worst)]


def measure_and_compare(methods, stored, search, seeds, folder):
    """`compare` the first method with the stored peers, and with the other methods, which are measured anew.

    Args:
        stored: The peers' figures, by problem and then by peer.
        search: Maps a problem's name, a method and a seed to the costs to the targets.
        folder: Where the searches are kept.
    """
    first, *others = methods

    def figures(name, method):
        return measured(folder / f"{name}-{method}.jsonl", partial(search, name, method), seeds)

    own = {name: figures(name, first) for name in stored}
    peers = {name: stored[name] | {peer: figures(name, peer) for peer in others} for name in stored}
    return compare(first, own, peers)


def by_seed(stored):
    """Each peer's figures, from its list of costs for the seeds 0, 1 and so on."""
    return {peer: dict(enumerate(costs)) for peer, costs in stored.items()}
