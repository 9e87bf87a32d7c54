"""The likelihood that BoTorch demands of every model. The noise of mfbo's models lives elsewhere."""

from collections.abc import Callable
from typing import Any

from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

ELSEWHERE = (
    "mfbo's models keep their noise outside `likelihood`, and have no marginal likelihood in GPyTorch's form. Use "
    "model.cross_validate() to judge a model, and model.posterior(X, observation_noise=True) for noisy predictions."
)


class Prediction(MultivariateNormal):
    """A posterior that knows how to add its own noise."""

    with_noise: Callable[[], MultivariateNormal] | None = None


class DeferringLikelihood(GaussianLikelihood):
    """Adds the model's noise to `model(X)` in evaluation mode, and refuses all that would use a noise of its own."""

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        with_noise = getattr(function_dist, "with_noise", None)
        if with_noise is None or self.training:
            raise UnsupportedError(ELSEWHERE)
        return with_noise()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise UnsupportedError(ELSEWHERE)

    expected_log_prob = log_marginal = forward

    @property
    def noise(self) -> Tensor:
        raise UnsupportedError(ELSEWHERE)

    @noise.setter
    def noise(self, value: Tensor) -> None:
        raise UnsupportedError("To state the noise of one of mfbo's models, give it `train_Yvar`.")
