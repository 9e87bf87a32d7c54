"""What a fit chose, in plain words."""

from collections import Counter

import numpy as np
from scipy.special import ndtr

from mfbo._hierarchy.ensemble import Ensemble, LevelDraws
from mfbo._hierarchy.level import SolvedLevel
from mfbo._hierarchy.warps import Identity
from mfbo._surrogate.constants import UNLINKED_PRECISION
from mfbo._surrogate.fitted import FittedRuns
from mfbo.models import CrossValidation

KERNEL_WORDS = {"matern52": "Matérn 5/2", "matern92": "Matérn 9/2", "gaussian": "Gaussian"}


def describe(fitted: FittedRuns) -> str:
    runs, predictor = fitted.runs, fitted.predictor
    lines = [f"{runs.output} as a function of {', '.join(runs.inputs.variables)}"]
    if runs.inputs.constants:
        lines.append(f"left out, since they never vary: {', '.join(runs.inputs.constants)}")
    if not isinstance(predictor, Ensemble):
        return "\n".join(
            [
                *lines,
                f"the {fitted.spec.kind} model; warp: {predictor.warps[-1].describe()}",
                predictor.model.summary(),
            ]
        )
    for index, (level, solved) in enumerate(zip(predictor.levels, predictor.best, strict=True)):
        used = runs.inputs.box.variables_among(solved.used)
        kernels = Counter(draw.hyper.family.name for draw in level.draws).most_common()
        facts = {
            "lacks": ", ".join(name for name in runs.inputs.variables if name not in used),
            "runs": _sparse(level, len(solved.level.data)),
            "warp": _warp(level),
            "link": _link(level, solved, runs.levels[index - 1]) if index else "",
            "noise": _noise(level, solved),
            "kernel": ", ".join(f"{count / len(level.draws):.0%} {KERNEL_WORDS[name]}" for name, count in kernels),
        }
        lines.append(f"level {runs.levels[index]}: {len(fitted.outputs(index))} runs")
        lines += [f"  {name:<8}{text}" for name, text in facts.items() if text]
    return "\n".join(lines)


def validation_words(found: CrossValidation) -> str:
    count, inside = len(found.observed), round(found.coverage() * len(found.observed))
    share = f"That explains {found.q2:.1%} of their variance." if found.q2 > 0 else "That is no better than their mean."
    return (
        f"Each of the {count} most accurate runs was predicted without it. The typical error (root mean square) is "
        f"{found.rmse:.3g}. {share} The 95% interval held {inside} of the {count}."
    )


def _sparse(level: LevelDraws, rows: int) -> str:
    if level.run_noise is None:
        return ""
    return f"only {rows:,} are used, to keep their roughness" if level.best.rough else f"condensed into {rows:,}"


def _warp(level: LevelDraws) -> str:
    others = sum((warp.kind, warp.tails) != (level.warp.kind, level.warp.tails) for warp in level.warps)
    doubt = f"; other kinds have {others / len(level.warps):.0%} of the weight" if others else ""
    return level.warp.describe() + doubt


def _link(level: LevelDraws, solved: SolvedLevel, below: str) -> str:
    if solved.parameters.slopes is not None:
        return f"non-linear in level {below}"
    if solved.parameters.prior.precision[-1, -1] >= UNLINKED_PRECISION:
        return f"none: level {below} does not predict this one"
    rho, error = solved.scale_factor
    if level.best.known:  # the doubt is between the draws
        units = solved.frame.scale / solved.level.below[-1].frame.scale
        error = units * float(np.ptp(np.quantile([draw.hyper.rho for draw in level.draws], ndtr([-1, 1])))) / 2
    return f"linear in level {below}, with a factor of {rho:.3g} +- {error:.2g}"


def _noise(level: LevelDraws, solved: SolvedLevel) -> str:
    if not (level.best.hyper.noise or level.run_noise):
        return "none"
    std = (level.run_noise or level.best.frame.scale**2 * level.best.hyper.noise * solved.variance) ** 0.5
    text = f"a standard deviation of {std:.3g}" + ("" if isinstance(level.warp, Identity) else " after the warp")
    return f"{text}, which the levels above share" if level.best.rough else text
