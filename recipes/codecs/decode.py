"""``gibq decode``: files from ``gibq encode`` back to images."""

from pathlib import Path

from torch_gibq._files import FileKind, holds, software_tag
from torch_gibq.codecs.packet import LONGEST_OPENING, read_size
from torch_gibq.errors import naming_errors

from .jobs import BITSTREAM_SUFFIX, Job, check_jobs, is_bitstream, list_jobs, run_jobs, separate_output
from .models import read_codec
from .pictures import format_of, write_image

_MOST_BYTES_PER_PIXEL = 16
_MOST_PADDING = 512
# A decoded image names its writer, so that a later run can tell it from an original, which it must not replace.
_WRITER = "written by gibq decode"
_DECODED = FileKind("marked as an image from gibq decode", holds(_WRITER.encode()))


def run(
    source: str,
    *more: str,
    out: str | None = None,
    overwrite: bool = False,
    model: str | None = None,
    quality: int | None = None,
    checkpoint: str | None = None,
    max_pixels: int = 1 << 25,
) -> None:
    """Turn files from gibq encode back into images.

    Args:
        source: One or more files or folders of them, before the flags. Of just two files, the second is the output
            unless it is from gibq encode too.
        out: The image to write, or the folder for several. By default each file's name gets .png at its end.
        overwrite: Replace even a file that this command did not write, such as the original image.
        model: As given to gibq encode.
        quality: As given to gibq encode.
        checkpoint: As given to gibq encode.
        max_pixels: A file that claims a larger image is refused.
    """
    inputs, out = separate_output([source, *more], out, _is_encoded)
    jobs = list_jobs(inputs, out, ".png", _is_encoded)
    jobs = check_jobs(jobs, "file to decode", _DECODED, checkpoint, overwrite)
    codec = read_codec(model, checkpoint, quality, only_decodes=True)
    codec.max_pixels = max_pixels

    def decode(job: Job) -> None:
        format_of(job.target)  # A bad name is refused before the work.
        with naming_errors(f"cannot decode {job.source}"):
            [image] = codec.decompress([_read_packet(job.source, max_pixels)])
        write_image(job.target, image, exif=software_tag(_WRITER), comment=_WRITER)
        print(f"{job.target}: {image.shape[2]} x {image.shape[1]} pixels")

    run_jobs(jobs, decode)


def _is_encoded(path: Path) -> bool:
    """The name counts too, so that a damaged file is reported."""
    return path.suffix == BITSTREAM_SUFFIX or is_bitstream(path)


def _read_packet(path: Path, max_pixels: int) -> bytes:
    """Look at the first bytes before reading the rest, so that a huge file is refused at once."""
    with path.open("rb") as file:
        opening = file.read(LONGEST_OPENING)
        height, width = read_size(opening)
        if height * width > max_pixels:
            raise ValueError(f"it claims {height} x {width} pixels, which is over --max_pixels, {max_pixels:,}.")
        longest = _MOST_BYTES_PER_PIXEL * min(
            (height + _MOST_PADDING) * (width + _MOST_PADDING), 2 * max_pixels + _MOST_PADDING**2
        )
        if path.stat().st_size > longest:
            raise ValueError(f"it has {path.stat().st_size:,} bytes, too many for an image of {height} x {width}.")
        return opening + file.read(longest)
