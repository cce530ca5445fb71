"""``gibq encode``: images to files."""

import sys
from pathlib import Path

from torch_gibq._checks import check_count
from torch_gibq._files import write_atomically
from torch_gibq.recipes.data.images.loading import is_named_like_an_image

from .jobs import BITSTREAM, BITSTREAM_SUFFIX, Job, check_jobs, is_bitstream, list_jobs, run_jobs, separate_output
from .models import read_codec
from .pictures import read_image


def run(
    source: str,
    *more: str,
    out: str | None = None,
    overwrite: bool = False,
    model: str | None = None,
    quality: int | None = None,
    checkpoint: str | None = None,
    step: float | None = None,
    max_bytes: int | None = None,
    effort: int = 0,
) -> None:
    """Compress images with a requantized CompressAI model. gibq decode needs the same model flags.

    Args:
        source: One or more images or folders of them, before the flags. Of just two files, the second is the output
            if it is new or an earlier file from this command.
        out: The file to write, or the folder for several. By default each image's name gets .gibq at its end.
        overwrite: Replace even a file that this command did not write.
        model: A name from CompressAI's zoo, such as mbt2018-mean. A saved codec needs none.
        quality: The zoo's quality level, whose weights are downloaded.
        checkpoint: A codec from gibq codec or gibq.save, or the weights of --model.
        step: How coarse it is. The default, 1, is near the model's own quality.
        max_bytes: The longest file. Without --step, it gives the best quality that fits.
        effort: Rounds of search through the decoder, for a better image in no more bytes. Try 8.
    """
    inputs, out = separate_output([source, *more], out, _holds_other_data)
    jobs = list_jobs(inputs, out, BITSTREAM_SUFFIX, is_named_like_an_image)
    jobs = check_jobs(jobs, "image", BITSTREAM, checkpoint, overwrite)
    check_count("--effort", effort, least=0)
    codec = read_codec(model, checkpoint, quality)

    def encode(job: Job) -> None:
        image = read_image(job.source, lambda loss: print(f"Warning: {job.source}: {loss}.", file=sys.stderr))
        [packet] = codec.compress(image, step, max_bytes=max_bytes, effort=effort)
        write_atomically(job.target, packet)
        print(f"{job.target}: {len(packet):,} bytes, {8 * len(packet) / image[0].numel():.3f} bits a pixel")

    run_jobs(jobs, encode)


def _holds_other_data(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0 and not is_bitstream(path)
