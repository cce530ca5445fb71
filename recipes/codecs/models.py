"""Builds a CompressAI model or a requantized codec from a name and a file."""

import difflib
from pathlib import Path
from typing import Any

import torch
from compressai.models import Elic2022Chandelier, Elic2022Official
from compressai.registry import MODELS
from compressai.zoo import image_models
from compressai.zoo.pretrained import load_pretrained
from torch import Tensor

import torch_gibq as gibq
from torch_gibq.formats.files import read_weights
from torch_gibq.integrations.compressai import ImageCodec, requantize

_IMAGE_FAMILIES = ("bmshj", "mbt", "cheng", "elic")
_STATES = 128
_ELIC_CONTEXT = "latent_codec.y.latent_codec.y{}.context_prediction.weight"


def architecture(name: str) -> Any:
    """Return the class of that name in CompressAI's registry."""
    known = {key: kind for key, kind in MODELS.items() if key.startswith(_IMAGE_FAMILIES)}
    known |= {kind.__name__: kind for kind in known.values()}
    if name not in known:
        nearest = ", ".join(difflib.get_close_matches(name, known, cutoff=0))
        raise ValueError(f"CompressAI has no image model {name!r}. The nearest names are {nearest}.")
    return known[name]


def read_model(name: str, checkpoint: str | None, quality: int | None) -> Any:
    """Return a model in eval mode, with the weights of a file or else of the zoo."""
    kind = architecture(name)
    if checkpoint is not None:
        return _with_weights(kind, read_weights(Path(checkpoint).expanduser())[0], checkpoint)
    if name not in image_models or quality is None:
        raise ValueError(
            f"{name} needs --checkpoint" + (", or --quality for the zoo's." if name in image_models else ".")
        )
    try:
        return image_models[name](quality, pretrained=True, progress=False).eval()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot get the zoo's weights of {name} ({error}). Give --checkpoint.") from error


def read_image_codec(
    name: str | None, checkpoint: str | None, quality: int | None, saved_around: Any, only_decodes: bool
) -> ImageCodec:
    """Return the codec that was saved around an architecture, or else the one without a context around a model.

    A codec that ``only_decodes`` takes the models that ``requantize`` refuses too, since files of them may exist.
    """
    if checkpoint is not None and saved_around is not None:
        path = Path(checkpoint).expanduser()
        tensors, _ = read_weights(path)
        weights = {key.removeprefix("model."): value for key, value in tensors.items() if key.startswith("model.")}
        return gibq.load(_with_weights(architecture(str(saved_around)), weights, checkpoint), path)
    if name is None:
        raise ValueError("give --checkpoint with a saved codec, or --model with --checkpoint or --quality.")
    model = read_model(name, checkpoint, quality)
    return ImageCodec(model, _STATES) if only_decodes else requantize(model, states=_STATES, progress=False)


def _with_weights(kind: Any, state: dict[str, Tensor], source: str) -> Any:
    try:
        with torch.random.fork_rng([]):
            return _from_state(kind, load_pretrained(state)).eval()
    except (KeyError, RuntimeError, AssertionError, IndexError) as error:
        raise ValueError(
            f"{source} does not fit a stock {kind.__name__} ({str(error)[:200]}). Name its architecture with --model. "
            "If its layers were changed, build it in Python."
        ) from error


def _from_state(kind: Any, state: dict[str, Tensor]) -> Any:
    if kind not in (Elic2022Official, Elic2022Chandelier):
        return kind.from_state_dict(state)
    # ELIC's own from_state_dict assumes the published groups of 320 latent channels.
    groups: list[int] = []
    while _ELIC_CONTEXT.format(len(groups)) in state:
        groups.append(state[_ELIC_CONTEXT.format(len(groups))].shape[1])
    if not groups:
        raise KeyError(_ELIC_CONTEXT.format(0))
    model = kind(len(state["g_a.0.weight"]), sum(groups), groups)
    model.load_state_dict(state)
    return model
