"""A sound of any rate and any channels as one file, through a codec that has its own rate and channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_gibq._arrays import as_numpy
from torch_gibq.coding.files.model import MOST_SAMPLE_RATE
from torch_gibq.coding.files.packet import Bundle, Container
from torch_gibq.coding.side_information import write_number
from torch_gibq.errors import PacketError

from .sounds import Original

_MOST_FULL_CHANNELS = 8


def sample_rate_of(codec: Any) -> int:
    if codec.form.sample_rate is None:
        raise ValueError("the codec does not know its sample rate. Fit it with sample_rate=.")
    return codec.form.sample_rate


def groups_of(sound: np.ndarray, channels: int) -> list[np.ndarray]:
    """Return the channels in groups of the codec's size. The last channel fills up the last group."""
    groups = [sound[first : first + channels] for first in range(0, len(sound), channels)]
    if len(groups[-1]) < channels:
        groups[-1] = np.pad(groups[-1], ((0, channels - len(groups[-1])), (0, 0)), "edge")
    return groups


def write_recording(codec: Any, sound: np.ndarray, original: Original, max_bytes: int | None, **options: Any) -> bytes:
    """The sound has the codec's rate. If its original was as the codec takes it, this is the codec's own file.

    Several groups of channels share ``max_bytes`` equally.
    """
    if (original.sample_rate, original.channels) == (codec.form.sample_rate, codec.form.channels):
        return codec.compress([sound], max_bytes=max_bytes, **options)[0]
    groups = groups_of(sound, codec.form.channels)
    if max_bytes is not None:
        overhead = len(_bundled(original, [])) + len(groups) * len(write_number(max(0, max_bytes)))
        if max_bytes <= overhead:
            raise ValueError(f"the file may have {max_bytes} bytes, but its header alone needs {overhead}.")
        max_bytes = (max_bytes - overhead) // len(groups)
    return _bundled(original, codec.compress(groups, max_bytes=max_bytes, **options))


def read_recording(codec: Any, file: bytes) -> tuple[np.ndarray, Original]:
    """Undo :func:`write_recording`, or raise ``PacketError``."""
    if not Container.RECORDING.opens(file):
        sound = as_numpy(codec.decompress([file])[0])
        return sound, Original(sample_rate_of(codec), sound.shape[1], len(sound))
    bundle = Bundle.read(file, Container.RECORDING, len(Original._fields))
    original = Original(*bundle.numbers)
    groups = -(-original.channels // codec.form.channels)
    if not 0 < original.sample_rate <= MOST_SAMPLE_RATE or not 0 < groups == len(bundle.files):
        raise PacketError("its header is damaged, or another codec wrote it.")
    length = original.length_at(sample_rate_of(codec))
    claimed = max(original.length, length) * max(1, original.channels / _MOST_FULL_CHANNELS)
    if claimed > codec.max_pixels:
        raise PacketError(f"it claims {claimed:,.0f} samples, which is over --max_pixels, {codec.max_pixels:,}.")
    parts = []
    for own in bundle.files:
        parts.append(as_numpy(codec.decompress([own])[0]))
        if parts[-1].shape[1] != length:
            raise PacketError("its channels do not have the length that it claims.")
    sound = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if len(sound) > original.channels:
        sound[original.channels - 1] = sound[original.channels - 1 :].mean(0)
    return sound[: original.channels], original


def _bundled(original: Original, files: Sequence[bytes]) -> bytes:
    return Bundle(Container.RECORDING, original, files).write()
