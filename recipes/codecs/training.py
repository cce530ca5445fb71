"""Trains a CompressAI model on random crops under Lightning."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from compressai.losses import RateDistortionLoss
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from torch_gibq.training.schedule import warm_cosine

CROP = 128
_QUANTILES_LEARNING_RATE = 1e-2


class Crops:
    """An endless stream of batches of random crops, from uint8 images of at least that size."""

    def __init__(self, images: Sequence[Tensor], batch_size: int, seed: int) -> None:
        self.images = [image for image in images if min(image.shape[1:]) >= CROP]
        self.batch_size = batch_size
        self.seed = seed
        if not self.images:
            raise ValueError(f"training needs images of at least {CROP} x {CROP} pixels, but all are smaller.")

    def __iter__(self) -> Iterator[Tensor]:
        random = torch.Generator().manual_seed(self.seed)

        def below(limit: int) -> int:
            return int(torch.randint(limit, (), generator=random))

        def crop() -> Tensor:
            image = self.images[below(len(self.images))]
            top, left = (below(side - CROP + 1) for side in image.shape[1:])
            return image[:, top : top + CROP, left : left + CROP]

        while True:
            yield torch.stack([crop() for _ in range(self.batch_size)]) / 255


class CodecModule(LightningModule):
    """Minimises ``bits a pixel + distortion_weight * 255 ** 2 * mean squared error``, as CompressAI does."""

    def __init__(self, model: nn.Module, distortion_weight: float, learning_rate: float) -> None:
        super().__init__()
        self.model: Any = model
        self.loss = RateDistortionLoss(distortion_weight)
        self.learning_rate = learning_rate

    def training_step(self, x: Tensor, batch_idx: int) -> Tensor:
        losses = self.loss(self.model(x), x)
        if not losses["loss"].isfinite():
            raise ValueError(f"training diverged at step {self.global_step}. Lower the learning rate.")
        self.log_dict({"bpp": losses["bpp_loss"], "psnr": -10 * losses["mse_loss"].log10()}, prog_bar=True)
        # The auxiliary loss reaches only the quantiles, so one optimizer serves both.
        return losses["loss"] + 1e-3 * self.model.aux_loss()

    def configure_optimizers(self) -> Any:
        named = list(self.model.named_parameters())
        quantiles = [weight for name, weight in named if name.endswith("quantiles")]
        others = [weight for name, weight in named if not name.endswith("quantiles")]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": quantiles, "lr": _QUANTILES_LEARNING_RATE}]
        optimizer = torch.optim.Adam(groups, self.learning_rate)
        schedule = warm_cosine(optimizer, self.trainer.estimated_stepping_batches)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train(
    model: nn.Module,
    *,
    images: Sequence[Tensor],
    steps: int,
    distortion_weight: float,
    learning_rate: float,
    batch_size: int,
    seed: int,
    trainer: dict[str, Any],
) -> None:
    """Train ``model`` in place, and leave it on the CPU in eval mode. ``trainer`` holds Lightning's arguments."""
    defaults = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "devices": 1}
    try:
        runner = Trainer(**{**defaults, "max_steps": steps, "max_epochs": -1, "gradient_clip_val": 1.0, **trainer})
    except TypeError as error:
        raise ValueError(f"Lightning's Trainer refuses its flags: {error}") from error
    crops = Crops(images, batch_size, seed + runner.global_rank)
    runner.fit(CodecModule(model.train(), distortion_weight, learning_rate), crops)
    model.cpu().eval()
