"""``gibq decode``: a file from ``gibq encode`` back to an image."""

from pathlib import Path

from torch_gibq.codecs.packet import LONGEST_OPENING, read_size
from torch_gibq.errors import naming_errors

from .models import read_codec
from .pictures import write_image

_MOST_BYTES_PER_PIXEL = 16
_MOST_PADDING = 512


def run(
    source: str,
    out: str | None = None,
    *,
    model: str | None = None,
    quality: int | None = None,
    checkpoint: str | None = None,
    max_pixels: int = 1 << 25,
) -> None:
    """Turn a file from gibq encode back into an image.

    Args:
        source: The file.
        out: The image to write; by default the file's name with .png at its end.
        model: As given to gibq encode.
        quality: As given to gibq encode.
        checkpoint: As given to gibq encode.
        max_pixels: A file that claims a larger image is refused.
    """
    path = Path(source).expanduser()
    target = path.with_name(f"{path.name}.png") if out is None else Path(out).expanduser()
    with naming_errors(f"cannot decode {path}"):
        packet = _read_packet(path, max_pixels)
    if target.exists() and target.samefile(path):
        raise ValueError(f"{target} is the file to decode. Name another one to write.")
    codec = read_codec(model, checkpoint, quality)
    codec.max_pixels = max_pixels
    [image] = codec.decompress([packet])
    write_image(target, image)
    print(f"{target}: {image.shape[2]} x {image.shape[1]} pixels")


def _read_packet(path: Path, max_pixels: int) -> bytes:
    """Look at the first bytes before reading the rest, so that a huge file is refused at once."""
    with path.open("rb") as file:
        height, width = read_size(opening := file.read(LONGEST_OPENING))
        if height * width > max_pixels:
            raise ValueError(f"it claims {height} x {width} pixels, which is over --max_pixels, {max_pixels:,}.")
        longest = _MOST_BYTES_PER_PIXEL * min(
            (height + _MOST_PADDING) * (width + _MOST_PADDING), 2 * max_pixels + _MOST_PADDING**2
        )
        if path.stat().st_size > longest:
            raise ValueError(f"it has {path.stat().st_size:,} bytes, too many for an image of {height} x {width}.")
        return opening + file.read(longest)
