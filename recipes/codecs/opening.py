"""From the flags of ``gibq encode`` and ``gibq decode`` to a codec. Only the libraries that it needs are imported."""

import json
import runpy
from pathlib import Path
from typing import Any

from torch_gibq.runtime.file_codec import ExportedCodec
from torch_gibq.runtime.folder import Folder


def read_codec(name: str | None, checkpoint: str | None, quality: int | None, *, only_decodes: bool = False) -> Any:
    """Return an exported or a saved codec, or else the one that any machine builds alike around a CompressAI model."""
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    if path is not None and path.is_dir():
        return ExportedCodec(Folder(path))
    kind, blueprint = (None, {}) if path is None else _blueprint_of(path)
    if path is None or kind in (None, "ImageCodec"):
        from .models import read_image_codec

        return read_image_codec(name, checkpoint, quality, blueprint.get("architecture"), only_decodes)

    import torch_gibq as gibq

    if kind == "AudioCodec":
        from .audio_models import untrained_model

        return gibq.load(untrained_model(blueprint, path), path)
    if kind != "LatentCodec":
        raise ValueError(f"{checkpoint} holds no image codec or audio codec.")
    if name is None or not is_python_file(name):
        raise ValueError(
            f"{checkpoint} holds a codec around networks of your own. Give their Python file as --model, or give "
            "--checkpoint the folder that gibq.export writes."
        )
    model = own_model(name)
    return gibq.load(gibq.LatentCodec(model.encoder, model.decoder), path)


def is_python_file(name: str) -> bool:
    return name.endswith(".py")


def own_model(name: str) -> Any:
    """Run a user's Python file, whose function ``trained()`` returns a model with an ``encoder`` and a ``decoder``."""
    build = runpy.run_path(str(Path(name).expanduser())).get("trained")
    model = build() if callable(build) else None
    if not (hasattr(model, "encoder") and hasattr(model, "decoder")):
        raise ValueError(f"{name} needs a function trained(), which returns a model with an encoder and a decoder.")
    return model


def _blueprint_of(path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the class that a file says it holds, and its settings."""
    from torch_gibq.formats.files import read_weights
    from torch_gibq.surgery.saving import BLUEPRINT_KEY

    _, metadata = read_weights(path)
    if BLUEPRINT_KEY not in metadata:
        return None, {}
    try:
        kind, blueprint = json.loads(metadata[BLUEPRINT_KEY])
        return str(kind), dict(blueprint)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} holds no image codec or audio codec.") from error
