"""The fitted parameters of a space-time model, in the user's units."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SpaceTimeEstimates:
    """A run's value is the converged response plus an error that dies away.

    Attributes:
        mean, variance, kernel, ranges: Of the converged response.
        error_ranges: The `d` lengthscales of the error's Matérn 5/2 correlation `r` across designs.
        common: The share of the error that all designs have in common: `r_x = common + (1 - common) r`.
        time: `SpaceTimeKernel`'s `sigma`, `alpha`, `power`, `floor`, `zeta` and `eta`, and the `nugget` as a share of
            the error's variance. For a Monte Carlo error, `MonteCarloKernel`'s `variance`; the two above are unused.
        two_stage: Whether the time parameters came from the runs' own histories alone. Otherwise the fit was joint.
        designs: The `N x d` designs of the runs.
        converged: Which of them look converged.
        rows: The rows of the training data that the posterior is conditioned on.
        times: The time at which each of those is used: infinity for the last value of a converged run.
        noise: The variance on the diagonal at each: known noise, the nuggets, and a restless run's excess movement; or
            the variance of the run's own forecast.
        trust: The share of each run's own extrapolation that is believed; None in Picheny and Ginsbourger's
            model. In the forecasting one, `time` describes how runs approach their forecasts, and has no part in the
            target's posterior.
    """

    mean: float
    variance: float
    kernel: str
    ranges: Tensor
    error_ranges: Tensor
    common: float
    time: dict[str, float]
    two_stage: bool
    designs: Tensor
    converged: Tensor
    rows: Tensor
    times: Tensor
    noise: Tensor
    trust: float | None = None


def describe(estimates: SpaceTimeEstimates) -> str:
    def listed(values: Tensor) -> str:
        return ", ".join(f"{value:.3g}" for value in values.tolist())

    lines = [
        f"{len(estimates.designs)} runs, {int(estimates.converged.sum())} converged; {len(estimates.rows)} rows used; "
        f"{'two-stage' if estimates.two_stage else 'joint'} fit",
        f"  response mean {estimates.mean:.5g}, variance {estimates.variance:.4g}",
        f"           {estimates.kernel} kernel, ranges {listed(estimates.ranges)}",
        f"  time     {', '.join(f'{name} {value:.3g}' for name, value in estimates.time.items())}",
    ]
    if "sigma" in estimates.time:
        lines.append(
            f"  error    {estimates.common:.0%} common to all designs, ranges {listed(estimates.error_ranges)}"
        )
    if estimates.trust is not None:
        lines.append(f"  shapes   {estimates.trust:.0%} of each run's own extrapolation is believed")
    return "\n".join(lines)
