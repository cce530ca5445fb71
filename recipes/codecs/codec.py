"""``gibq codec``: makes a codec of an image model or an audio model, and plots its quality against its rate."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from torch_gibq._plain_checks import check_amount, check_count
from torch_gibq.recipes.folders import is_named_like_a_sound, is_named_like_an_image, visible_files
from torch_gibq.recipes.images.classifier import PRETRAINED

_USUAL_IMAGE_MODEL = "bmshj2018-hyperprior"


def run(
    *,
    data: str,
    model: str = _USUAL_IMAGE_MODEL,
    checkpoint: str | None = None,
    quality: int | None = None,
    width: int = 32,
    latent_channels: int = 192,
    steps: int = 6000,
    finetune_steps: int = 500,
    distortion_weight: float = 0.0067,
    learning_rate: float = 2e-3,
    batch_size: int = 6,
    exact: bool = False,
    task: str | None = "resnet18",
    task_weights: str = PRETRAINED,
    train_images: int = 2000,
    test_images: int = 100,
    size: int = 256,
    kbps: float = 3.0,
    sample_rate: int | None = None,
    effort: int = 0,
    test_sounds: int = 20,
    seed: int = 0,
    out: str = "runs/codec",
    trainer: dict[str, Any] | None = None,
) -> None:
    """Make a codec of a model, and plot its real bytes against its quality.

    On images, it trains or loads a CompressAI model, and measures PSNR and a classifier's accuracy. On sounds, it
    calibrates a trained audio model, and writes clips to listen to.

    Args:
        data: A folder of sounds, or of images as for gibq image. Without labels, agreement stands in for accuracy.
        model: For images, an architecture from CompressAI's zoo. For sounds, an EnCodec, DAC or Mimi of transformers,
            or a Python file whose trained() returns a model with an encoder and a decoder.
        checkpoint: Its weights, in place of training.
        quality: The level of the zoo's weights to download, in place of training.
        width: The channels of a new model's transforms.
        latent_channels: The channels of a new model's latent.
        steps: How long a new model trains, on crops of 128 pixels.
        finetune_steps: How long a copy then trains through a ConditionalQuantizer; 0 for not at all.
        distortion_weight: CompressAI's lambda. More gives larger files.
        learning_rate: Fine-tuning takes a tenth of it.
        batch_size: In training.
        exact: Make a codec that gives the model's very pixels at a step of one.
        task: A classifier, named as for gibq image, or null for none.
        task_weights: Its weights: pretrained, or a file.
        train_images: Keep at most this many training images in memory.
        test_images: Test on at most this many held-out images.
        size: They are resized and cut to squares of this side.
        kbps: For sounds, the rate at a step of one, in kbit/s.
        sample_rate: For sounds, that of a model from a Python file, in hertz.
        effort: For sounds, add a curve with so many rounds of search through the decoder.
        test_sounds: Hold out at most this many sounds.
        seed: It decides the first weights, the crops and the choice of images or sounds.
        out: The output folder.
        trainer: Arguments of Lightning's Trainer, as in --trainer.precision bf16-mixed.
    """
    settings = dict(locals())
    for name in ("width", "latent_channels", "steps", "batch_size", "train_images", "test_images", "size"):
        check_count(f"--{name}", settings[name])
    check_count("--test_sounds", test_sounds)
    for name in ("finetune_steps", "effort"):
        check_count(f"--{name}", settings[name], 0)
    for name in ("distortion_weight", "learning_rate", "kbps"):
        check_amount(f"--{name}", settings[name])
    if not _holds_sounds(Path(data).expanduser()):
        from .image_study import study_images

        study_images(SimpleNamespace(**settings))
    elif model == _USUAL_IMAGE_MODEL:
        raise ValueError(f"{data} holds sounds. Give --model an EnCodec, a DAC or a Mimi, or a Python file.")
    else:
        from .audio_study import study_sounds

        study_sounds(SimpleNamespace(**settings))


def _holds_sounds(folder: Path) -> bool:
    """An album may have a cover, so the majority decides."""
    return sum(is_named_like_a_sound(path) - is_named_like_an_image(path) for path in visible_files(folder)) > 0
