"""``gibq encode``: images and sounds to files."""

import functools
import sys
from pathlib import Path
from typing import Any

from torch_gibq._files import write_atomically
from torch_gibq._plain_checks import check_amount, check_count
from torch_gibq.recipes.folders import is_named_like_a_sound, is_named_like_an_image

from .jobs import BITSTREAM, BITSTREAM_SUFFIX, Job, check_jobs, is_bitstream, list_jobs, run_jobs, separate_output
from .opening import read_codec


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
    kbps: float | None = None,
    effort: int = 0,
) -> None:
    """Compress images or sounds. gibq decode needs the same model flags.

    Args:
        source: One or more files or folders of them, before the flags. Of just two files, the second is the output
            if it is new or an earlier file from this command.
        out: The file to write, or the folder for several. By default each input's name gets .gibq at its end.
        overwrite: Replace even a file that this command did not write.
        model: A name from CompressAI's zoo, such as mbt2018-mean, or the Python file of your own model. A codec that
            was exported or requantized needs none.
        quality: The zoo's quality level, whose weights are downloaded.
        checkpoint: A folder from gibq.export, a codec from gibq codec or gibq.save, or the weights of --model.
        step: How coarse it is. The default, 1, gives the budget of the fit, or about the model's own quality.
        max_bytes: The longest file. Without --step, it gives the best quality that fits.
        kbps: For sounds, that limit in kbit/s, for all channels together.
        effort: Rounds of search through the decoder, for a better result in no more bytes. Try 8.
    """
    open_codec = functools.cache(functools.partial(read_codec, model, checkpoint, quality))

    def suits_codec(path: Path) -> bool:
        return (is_named_like_an_image if open_codec().form.axes == 2 else is_named_like_a_sound)(path)

    inputs, out = separate_output([source, *more], out, _holds_other_data)
    jobs = list_jobs(inputs, out, lambda _: BITSTREAM_SUFFIX, suits_codec)
    medium = "sound" if is_named_like_a_sound(jobs[0].source) else "image"
    jobs = check_jobs(jobs, medium, BITSTREAM, checkpoint, overwrite)
    check_count("--effort", effort, least=0)
    codec = open_codec()
    if kbps is not None:
        check_amount("--kbps", kbps)
        if codec.form.axes == 2 or max_bytes is not None:
            raise ValueError("--kbps is for sounds, in place of --max_bytes.")

    def encode(job: Job) -> None:
        options: dict[str, Any] = {"step": step, "max_bytes": max_bytes, "effort": effort}
        if codec.form.axes == 2:
            file, rate = _encode_image(job.source, codec, **options)
        else:
            file, rate = _encode_sound(job.source, codec, kbps, **options)
        write_atomically(job.target, file)
        print(f"{job.target}: {len(file):,} bytes, {rate}")

    run_jobs(jobs, encode)


def _encode_image(path: Path, codec: Any, **options: Any) -> tuple[bytes, str]:
    """Return the file, and its rate in words."""
    from .pictures import read_pixels

    image = read_pixels(path, functools.partial(_warn, path))
    [file] = codec.compress(image, **options)
    return file, f"{8 * len(file) / image[0].size:.3f} bits a pixel"


def _encode_sound(path: Path, codec: Any, kbps: float | None, **options: Any) -> tuple[bytes, str]:
    from .recordings import sample_rate_of, write_recording
    from .sounds import read_sound

    sound, original = read_sound(path, sample_rate_of(codec), codec.max_pixels, functools.partial(_warn, path))
    if kbps is not None:
        options["max_bytes"] = int(1000 * kbps * original.seconds / 8)
    file = write_recording(codec, sound, original, **options)
    return file, f"{8 * len(file) / original.seconds / 1000:.2f} kbit/s"


def _warn(path: Path, loss: str) -> None:
    print(f"Warning: {path}: {loss}.", file=sys.stderr)


def _holds_other_data(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0 and not is_bitstream(path)
