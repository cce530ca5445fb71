"""``gibq encode``: an image to a file."""

from pathlib import Path

from torch_gibq._files import write_atomically

from .models import read_codec
from .pictures import read_image


def run(
    source: str,
    out: str | None = None,
    *,
    model: str | None = None,
    quality: int | None = None,
    checkpoint: str | None = None,
    step: float | None = None,
    max_bytes: int | None = None,
) -> None:
    """Compress an image with a requantized CompressAI model. gibq decode needs the same model flags.

    Args:
        source: The image, in any format that Pillow reads. Transparency is dropped.
        out: The file to write; by default the image's name with .gibq at its end.
        model: A name from CompressAI's zoo, such as mbt2018-mean. A saved codec needs none.
        quality: The zoo's quality level, whose weights are downloaded.
        checkpoint: A codec from gibq codec or gibq.save, or the weights of --model.
        step: How coarse it is. The default, 1, is near the model's own quality.
        max_bytes: The longest file. Without --step, it gives the best quality that fits.
    """
    path = Path(source).expanduser()
    target = path.with_name(f"{path.name}.gibq") if out is None else Path(out).expanduser()
    image = read_image(path)
    if target.exists() and target.samefile(path):
        raise ValueError(f"{target} is the image itself. Name another file to write.")
    [packet] = read_codec(model, checkpoint, quality).compress(image, step, max_bytes=max_bytes)
    write_atomically(target, packet)
    print(f"{target}: {len(packet):,} bytes, {8 * len(packet) / image[0].numel():.3f} bits a pixel")
