"""``gibq decode``: files from ``gibq encode`` back to images and sounds."""

import functools
from pathlib import Path
from typing import Any

from torch_gibq._files import FileKind, holds, software_tag
from torch_gibq.coding.files.packet import Container, read_size
from torch_gibq.errors import naming_errors

from .jobs import BITSTREAM_SUFFIX, Job, check_jobs, is_bitstream, list_jobs, opening_of, run_jobs, separate_output
from .opening import read_codec

_MOST_BYTES_PER_PIXEL = 16
_MOST_PADDING = 512
# A decoded file names its writer, so that a later run can tell it from an original, which it must not replace.
_WRITER = "written by gibq decode"
_DECODED = FileKind("marked as an image from gibq decode, or as a sound from it", holds(_WRITER.encode()))


def run(
    source: str,
    *more: str,
    out: str | None = None,
    overwrite: bool = False,
    model: str | None = None,
    quality: int | None = None,
    checkpoint: str | None = None,
    max_pixels: int | None = None,
) -> None:
    """Turn files from gibq encode back into images or sounds.

    Args:
        source: One or more files or folders of them, before the flags. Of just two files, the second is the output
            unless it is from gibq encode too.
        out: The file to write, or the folder for several. By default each file's name gets .png or .wav at its end.
        overwrite: Replace even a file that this command did not write, such as the original.
        model: As given to gibq encode.
        quality: As given to gibq encode.
        checkpoint: As given to gibq encode.
        max_pixels: A file that claims more pixels or samples is refused. By default 2^25 pixels, or 2^28 samples.
    """
    open_codec = functools.cache(functools.partial(read_codec, model, checkpoint, quality, only_decodes=True))
    inputs, out = separate_output([source, *more], out, _is_encoded)
    jobs = list_jobs(inputs, out, lambda _: ".wav" if open_codec().form.axes == 1 else ".png", _is_encoded)
    jobs = check_jobs(jobs, "file to decode", _DECODED, checkpoint, overwrite)
    codec = open_codec()
    if max_pixels is not None:
        codec.max_pixels = max_pixels

    def decode(job: Job) -> None:
        size = (_decode_sound if codec.form.axes == 1 else _decode_image)(job, codec)
        print(f"{job.target}: {size}")

    run_jobs(jobs, decode)


def _decode_image(job: Job, codec: Any) -> str:
    """Return its size in words."""
    from .pictures import format_of, write_image

    format_of(job.target)  # A bad name is refused before the work.
    with naming_errors(f"cannot decode {job.source}"):
        [image] = codec.decompress([_read_image_file(job.source, codec.max_pixels)])
    write_image(job.target, image, exif=software_tag(_WRITER), comment=_WRITER)
    return f"{image.shape[2]} x {image.shape[1]} pixels"


def _decode_sound(job: Job, codec: Any) -> str:
    from .recordings import read_recording, sample_rate_of
    from .sounds import format_of, write_sound

    sample_rate = sample_rate_of(codec)
    with naming_errors(f"cannot decode {job.source}"):
        if not is_bitstream(job.source):
            raise ValueError("it is empty, damaged, or no sound from gibq encode.")
        format_of(job.target)
        if job.source.stat().st_size > codec.max_pixels:
            raise ValueError(f"it has {job.source.stat().st_size:,} bytes, which is over --max_pixels.")
        sound, original = read_recording(codec, job.source.read_bytes())
    write_sound(job.target, sound, sample_rate, original, _WRITER)
    return f"{original.seconds:.1f} s at {original.sample_rate:,} Hz"


def _is_encoded(path: Path) -> bool:
    """The name counts too, so that a damaged file is reported."""
    return path.suffix == BITSTREAM_SUFFIX or is_bitstream(path)


def _read_image_file(path: Path, max_pixels: int) -> bytes:
    """Look at the first bytes before reading the rest, so that a huge file is refused at once."""
    if any(container.opens(opening_of(path)) for container in Container):
        raise ValueError("it holds a sound, and the codec is for images.")
    height, width = read_size(opening_of(path))
    if height * width > max_pixels:
        raise ValueError(f"it claims {height} x {width} pixels, which is over --max_pixels, {max_pixels:,}.")
    padded = min((height + _MOST_PADDING) * (width + _MOST_PADDING), 2 * max_pixels + _MOST_PADDING**2)
    if path.stat().st_size > _MOST_BYTES_PER_PIXEL * padded:
        raise ValueError(f"it has {path.stat().st_size:,} bytes, too many for an image of {height} x {width}.")
    return path.read_bytes()
