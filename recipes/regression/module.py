"""The ``LightningModule`` of the recipes: objectives, optimizer and batches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torch_gibq import VMIVQ, losses
from torch_gibq.recipes.data import Split
from torch_gibq.training.schedule import warm_cosine

from .network import NetworkSettings, TaskNetwork, three_layers

# At this variance the Gaussian's constant vanishes, so the loss tends to zero with the error. BitBudget needs
# that, as it prices a bit by the size of the loss.
_VARIANCE = 1 / (2 * math.pi)
_INITIAL_LOG_VARIANCE = -6.0


@dataclass(frozen=True)
class ShuffledBatches:
    """One rank's share of an epoch, cut from the tensors a batch at a time. All ranks get as many batches."""

    split: Split
    batch_size: int
    seed: Callable[[], int]
    rank: int = 0
    ranks: int = 1
    least_steps: int = 1
    """An epoch passes over a small split as often as it takes to have so many."""

    def __len__(self) -> int:
        return self._steps_per_pass * math.ceil(self.least_steps / max(1, self._steps_per_pass))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        random = torch.Generator().manual_seed(self.seed())
        for _ in range(0, len(self), self._steps_per_pass):
            order = torch.randperm(len(self.split), generator=random)
            share = order[self.rank :: self.ranks][: len(order) // self.ranks]
            for rows in share.tensor_split(self._steps_per_pass):
                yield self.split.x.index_select(0, rows), self.split.y.index_select(0, rows)

    @property
    def _steps_per_pass(self) -> int:
        return math.ceil(len(self.split) // self.ranks / self.batch_size)


class TaskModule(LightningModule):
    """Trains a :class:`TaskNetwork` on a split. ``run`` describes the run in its checkpoints."""

    least_epoch_steps = 1

    def __init__(
        self, network: TaskNetwork, split: Split, settings: NetworkSettings, seed: int, run: dict[str, Any]
    ) -> None:
        super().__init__()
        self.network = network
        self.split = split
        self.settings = settings
        self.seed = seed
        self.run = run
        latent_features = network.latent_features
        if settings.objective == "vq_vib":
            self.log_variance = nn.Linear(settings.width, latent_features)
            nn.init.constant_(self.log_variance.bias, _INITIAL_LOG_VARIANCE)
        if settings.objective == "vq_vae":
            self.reconstruction = three_layers(latent_features, settings.width, split.x.shape[1], output_gain=0.0)
        quantizer = network.quantizer
        self.budget = None if quantizer is None or quantizer.is_fixed_rate else losses.BitBudget(quantizer.bits)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Tensor]:
        network = self.network
        objective = self.settings.objective
        x = network.inputs(batch[0])
        y = network.targets(batch[1])
        *body, head = network.encoder
        hidden = x
        for layer in body:
            hidden = layer(hidden)
        z = mean = head(hidden)
        if objective == "vq_vib":
            log_variance = self.log_variance(hidden)
            z = mean + torch.randn_like(mean) * (0.5 * log_variance).exp()

        own_loss = z.new_zeros(())
        if network.quantizer is not None:
            z, _, bits, own_loss = network.quantizer.quantize(z)
        prediction = network.decoder(z.detach() if objective == "vq_vae" else z)

        if objective == "vq_vib":
            loss = losses.vq_vib_loss(
                prediction, y, own_loss, mean, log_variance, beta=self.settings.beta, variance=_VARIANCE
            )
        elif objective == "vq_vae":
            loss = losses.vq_vae_loss(self.reconstruction(z), x, own_loss, variance=_VARIANCE)
            loss = loss + losses.task_nll(prediction, y, variance=_VARIANCE)
        else:
            loss = losses.vmi_vq_loss(prediction, y, own_loss, variance=_VARIANCE)
        if self.budget is not None:
            loss = self.budget(loss, bits)

        nmse = (prediction.detach() - y).square().mean()
        # Logging is slow beside a step of so small a network, so skip what the logger would drop.
        if batch_idx == 0 or self.trainer._logger_connector.should_update_logs:
            self.log("train/loss", loss, batch_size=len(x))
            self.log("train/nmse", nmse, batch_size=len(x), prog_bar=True)
        return {"loss": loss, "nmse": nmse}

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self._parameter_groups(), self.settings.learning_rate, foreach=True)
        steps = self.trainer.estimated_stepping_batches
        if self.settings.schedule == "constant" or not 0 < steps < math.inf:
            return optimizer
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": warm_cosine(optimizer, steps), "interval": "step"},
        }

    def train_dataloader(self) -> ShuffledBatches:
        rank = self.global_rank
        ranks = self.trainer.world_size
        return ShuffledBatches(
            self.split, self.settings.batch_size, self._epoch_seed, rank, ranks, self.least_epoch_steps
        )

    def on_train_epoch_start(self) -> None:
        # Each rank draws its own dither, and a resumed run draws what the unbroken one would have.
        torch.manual_seed(self._epoch_seed() + 1 + self.global_rank)

    def on_train_epoch_end(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise ValueError(f"training diverged in epoch {self.current_epoch}. Lower the learning rate.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = self.run

    def _parameter_groups(self) -> list[dict[str, Any]]:
        quantizer = self.network.quantizer
        rate = self.settings.codebook_learning_rate
        if rate is None or not isinstance(quantizer, VMIVQ):
            return [{"params": list(self.parameters())}]
        others = [parameter for parameter in self.parameters() if parameter is not quantizer.codebook]
        return [{"params": others}, {"params": [quantizer.codebook], "lr": rate}]

    def _epoch_seed(self) -> int:
        return int(np.random.SeedSequence([self.seed, self.current_epoch]).generate_state(1)[0])
