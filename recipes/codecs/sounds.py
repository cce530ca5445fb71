"""Reads and writes sound files at any sample rate. Sounds are float32 arrays (channels, samples), from -1 to 1."""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from torch_gibq._files import write_atomically
from torch_gibq._memory import check_memory

_BLOCK = 1 << 16
_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".oga": "OGG", ".aif": "AIFF", ".aiff": "AIFF"}


class Original(NamedTuple):
    """What a sound was like before it was resampled."""

    sample_rate: int
    length: int
    channels: int

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    def length_at(self, sample_rate: int) -> int:
        return -(-self.length * sample_rate // self.sample_rate)


def read_sound(path: Path, sample_rate: int, longest: int, note: Callable[[str], None]) -> tuple[np.ndarray, Original]:
    """Return a file's sound at ``sample_rate``, or raise ``ValueError``. ``note`` is told if it seems cut short."""
    try:
        with soundfile.SoundFile(path) as file:
            original = Original(file.samplerate, file.frames, file.channels)
            _check_length(path, original, sample_rate, longest)
            if re.search(r"(?m)^\s*(data|SSND) : \d+ \(should be|end.of.stream", file.extra_info, re.IGNORECASE):
                note("it ends before it should, so it may be cut off")
            sound = np.zeros((original.channels, original.length_at(sample_rate)), np.float32)
            filled = 0
            for block in _resampled(_blocks(file), original.sample_rate, sample_rate, original.channels):
                sound[:, filled : filled + len(block)] = block.T[:, : max(0, sound.shape[1] - filled)]
                filled += len(block)
            if file.tell() < original.length:
                raise ValueError(f"{path} is damaged: it ends after {file.tell():,} of {original.length:,} samples.")
    except soundfile.SoundFileError as error:
        raise ValueError(f"cannot read {path} as a sound: {getattr(error, 'error_string', error)}") from error
    return sound, original


def format_of(path: Path) -> str:
    """Return the format of soundfile's that a file's name asks for."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} is not named like a sound that can be written. End it in .wav, .flac or .ogg.")
    return _FORMATS[path.suffix.lower()]


def write_sound(path: Path, sound: np.ndarray, sample_rate: int, original: Original, comment: str) -> None:
    """Write a sound with the rate and the length of its original."""
    content = io.BytesIO()
    blocks = (sound[:, start : start + _BLOCK].T for start in range(0, sound.shape[1], _BLOCK))
    try:
        with soundfile.SoundFile(content, "w", original.sample_rate, len(sound), format=format_of(path)) as file:
            file.comment = comment
            missing = original.length
            for block in _resampled(blocks, sample_rate, original.sample_rate, len(sound)):
                file.write(block[:missing].clip(-1, 1))
                missing = max(0, missing - len(block))
            file.write(np.zeros((missing, len(sound)), np.float32))
    except soundfile.SoundFileError as error:
        raise ValueError(f"cannot write {path}: {getattr(error, 'error_string', error)} Try .wav.") from error
    write_atomically(path, content.getvalue())


def _check_length(path: Path, original: Original, sample_rate: int, longest: int) -> None:
    if not original.length:
        raise ValueError(f"{path} holds no sound.")
    if max(original.length, original.length_at(sample_rate)) > longest:
        most = longest / max(sample_rate, original.sample_rate)
        raise ValueError(
            f"{path} claims {original.seconds / 60:,.0f} minutes, and the limit at its rate is {most / 60:,.0f}. It is "
            "damaged, or must be cut up."
        )
    check_memory(4 * original.channels * original.length_at(sample_rate), str(path), "Cut it up.")


def _blocks(file: soundfile.SoundFile) -> Iterator[np.ndarray]:
    while len(block := file.read(_BLOCK, "float32", always_2d=True)):
        yield block


def _resampled(blocks: Iterable[np.ndarray], old_rate: int, new_rate: int, channels: int) -> Iterator[np.ndarray]:
    """The blocks are (samples, channels)."""
    if old_rate == new_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(old_rate, new_rate, channels)
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True)
