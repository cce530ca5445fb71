"""Builds the audio codecs of transformers, from a name or from a saved codec."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig

from torch_gibq.integrations.transformers.networks import KINDS


def trained_model(name: str) -> Any:
    """Return the model of that name on Hugging Face, or in that folder."""
    name = str(Path(name).expanduser())
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot get the model {name!r}: {str(error)[:200]}") from error
    for kind in KINDS:
        if isinstance(config, kind.config_class):
            return kind.from_pretrained(name, use_safetensors=True).eval()
    raise ValueError(f"{name} is a {config.model_type}, and no EnCodec, DAC or Mimi.")


def untrained_model(blueprint: Mapping[str, Any], path: Path) -> Any:
    """Return the model that a saved codec describes, unless its file is too small to fill that."""
    try:
        [kind] = (each for each in KINDS if each.__name__ == blueprint["architecture"])
        config = kind.config_class.from_dict(dict(blueprint["config"]))
        with torch.device("meta"):
            weights = sum(weight.numel() for weight in kind(config).state_dict().values())
    except Exception as error:  # A config's own checks raise types of their own.
        raise ValueError(f"the description of the model in {path} is damaged: {error}.") from error
    if weights > path.stat().st_size:
        raise ValueError(f"{path} describes a larger model than it holds, so it is damaged.")
    with torch.random.fork_rng([]):
        return kind(config).eval()


def own_rates(model: Any) -> Iterator[tuple[float, dict[str, Any]]]:
    """Yield the nominal kbit/s of some settings of the model's own quantizer, with its arguments for each."""
    config = model.config
    if hasattr(config, "target_bandwidths"):
        yield from ((float(kbps), {"bandwidth": kbps}) for kbps in config.target_bandwidths)
        return
    if hasattr(config, "n_codebooks"):
        argument = "n_quantizers"
        most = config.n_codebooks
        frames = config.sampling_rate / config.hop_length
    else:
        argument = "num_quantizers"
        most = config.num_quantizers
        frames = config.frame_rate
    for count in sorted({max(min(2, most), most >> halvings) for halvings in range(4)}):
        yield count * model.bits_per_codebook * frames / 1000, {argument: count}


def own_round_trip(model: Any, sound: Tensor, arguments: Mapping[str, Any]) -> Tensor:
    """Return what the model makes of a batch of one. A decoder may fall a few samples short."""
    decoded = model(sound, **arguments).audio_values.reshape(*sound.shape[:2], -1)
    return torch.nn.functional.pad(decoded, (0, sound.shape[-1] - decoded.shape[-1]))
