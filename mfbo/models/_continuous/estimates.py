"""The fitted parameters of the model of a continuous fidelity, in the user's units."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class ContinuousEstimates:
    """A value is the target response plus, for each fidelity column, an error that falls as a power of the distance.

    Attributes:
        variance, kernel, ranges: Of the target response.
        error_ranges: The `d` lengthscales of the errors.
        powers: The rate for each column: 2 for a method of second order, if the column is a mesh size.
        deviations: Each error's standard deviation at the furthest fidelity seen, apart from `shares`.
        shares: The share of the target response's own variation that each error adds there.
        noise: The fitted noise variance.
    """

    variance: float
    kernel: str
    ranges: Tensor
    error_ranges: Tensor
    powers: Tensor
    deviations: Tensor
    shares: Tensor
    noise: float


def describe(estimates: ContinuousEstimates, targets: dict[int, float]) -> str:
    """The estimates as text, given each fidelity column's target."""
    ranges = ", ".join(f"{value:.3g}" for value in estimates.ranges.tolist())
    lines = [f"target response: deviation {estimates.variance**0.5:.4g}, {estimates.kernel} kernel, ranges {ranges}"]
    for (column, target), power, std in zip(targets.items(), estimates.powers, estimates.deviations, strict=True):
        lines.append(f"column {column}: an error of up to {std:.3g} vanishes at {target:g}, with order {power:.2f}")
    return "\n".join([*lines, f"noise: deviation {estimates.noise**0.5:.3g}"])
