"""The data of the experiments. They are drawn only when a measurement is not already stored."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_gibq import Moments
from torch_gibq.recipes.data import Covariances, RegressionTask, gaussian_model, sample_gaussian
from torch_gibq.theory.cca import cca, critical_betas

from .store import Row

CORRELATION = 0.8


@dataclass(frozen=True)
class GaussianProblem:
    """One trial of the paper's synthetic problem. The seed draws both the model and its samples."""

    inputs: int
    targets: int
    train_samples: int
    test_samples: int
    seed: int

    @property
    def identity(self) -> Row:
        """All that the data depend on."""
        samples = [self.train_samples, self.test_samples]
        return {"gaussian": [self.inputs, self.targets, CORRELATION], "samples": samples, "seed": self.seed}

    @cached_property
    def task(self) -> RegressionTask:
        return sample_gaussian(self._model, num_train=self.train_samples, num_test=self.test_samples, seed=self.seed)

    @cached_property
    def moments(self) -> Moments:
        """The model's own covariances, which the paper takes as known."""
        return Moments.from_covariances(self._model.cov_x, self._model.cov_y, self._model.cov_xy)

    @cached_property
    def eigenvalues(self) -> Tensor:
        return cca(self.moments).values

    def largest_beta(self, latent_size: int) -> float | None:
        """The beta at which the bottleneck is about to admit one feature more; ``None`` if there is no other."""
        return float(critical_betas(self.eigenvalues)[latent_size]) if latent_size < len(self.eigenvalues) else None

    @cached_property
    def _model(self) -> Covariances:
        return gaussian_model(self.inputs, self.targets, correlation=CORRELATION, seed=self.seed)


@dataclass(frozen=True)
class PoseProblem:
    """Poses, with the seed of whatever is fitted to them."""

    task: RegressionTask
    seed: int

    @cached_property
    def identity(self) -> Row:
        """Of the content, since a file can change and keep its name."""
        digest = hashlib.sha256()
        for values in (self.task.train.x, self.task.train.y, self.task.test.x, self.task.test.y):
            digest.update(str(values.shape).encode())
            digest.update(values.contiguous().numpy().data)
        return {"poses": digest.hexdigest(), "seed": self.seed}


Problem = GaussianProblem | PoseProblem
