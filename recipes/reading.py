"""The one reader of pictures: anything that Pillow opens, to upright 8-bit sRGB as a viewer would show it."""

import contextlib
import functools
import io
import os
import re
import warnings
from collections.abc import Callable
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageCms, ImageOps, TiffImagePlugin

Source = str | os.PathLike[str] | BinaryIO | Image.Image
Note = Callable[[str], None]
"""Takes a clause about something that was lost, such as "its transparency is dropped"."""

_PLAIN_ALPHA_MODES = {"La": "LA", "RGBa": "RGBA"}
_PROFILE_MODES = {"GRAY": "L", "RGB": "RGB", "CMYK": "CMYK"}
_HEADER_BYTES = 1 << 16
_DEPTH_FIELDS = {
    "PNG": (rb"IHDR.{8}(.)", 0),
    "SGI": (rb"\A.{3}(\x02)", 14),
    "AVIF": (rb"pixi.{5}(.)", 0),
    "JPEG2000": (rb"\xff\x4f\xff\x51.{38}([\x00-\x7f])", 1),
}
"""Pillow does not tell the bits of a sample. For each format: the byte that does, and what must be added to it."""
_SRGB_GAMMA = 1 / 2.2
_SRGB_CHROMATICITY = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_GUESSED_WHITES = {"F": (1, 255, 65535), "I": (255, 65535)}
_OVERSHOOT = 1.5


def as_rgb(source: Source, note: Note | None = None) -> Image.Image:
    """Return a new RGB image, turned by its EXIF orientation and converted from its colour profile to sRGB.

    Args:
        source: A file or an image, which stays as it is.
        note: Is told of each loss: of transparency, of bit depth, of further frames, or of the true colours. By
            default each gives a warning.

    Raises:
        ValueError: If it cannot be read.
    """
    losses: list[str] = []
    try:
        with contextlib.nullcontext(source) if isinstance(source, Image.Image) else Image.open(source) as image:
            rgb = _convert(image, losses.append)
    except MemoryError:
        raise
    except Exception as error:  # The decoders raise nearly any type on a damaged file.
        raise ValueError(f"cannot read {_name_of(source)} as an image: {error}") from error
    for loss in losses:
        if note is None:
            warnings.warn(f"{_name_of(source)}: {loss}.", stacklevel=2)
        else:
            note(loss)
    return rgb


def _name_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the picture"


def _convert(original: Image.Image, note: Note) -> Image.Image:
    bits = _bits_per_sample(original)
    # The frames of a Photoshop file are its layers, and the first image shows them all.
    if getattr(original, "is_animated", False) and original.format != "PSD":
        note("only one of its frames is read")
    image = ImageOps.exif_transpose(original)
    if image.mode in _PLAIN_ALPHA_MODES:
        image = image.convert(_PLAIN_ALPHA_MODES[image.mode])
    if _has_transparent_pixels(image, bits):
        note("its transparency is dropped, which shows the colours beneath")
    image.info.pop("transparency", None)
    if bits > 8:
        note(f"its {bits} bits a sample are reduced to 8")
    if _is_deep_grey(image):
        image = _as_8_bit_grey(image, bits, note)
        if _tiff_tag(original, TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == 0:  # Zero stands for white.
            image = ImageOps.invert(image)
    rgb = _as_srgb(image, original.info, note)
    rgb.info = {}  # Nothing in it may be applied a second time.
    return rgb


def _is_deep_grey(image: Image.Image) -> bool:
    return image.mode in ("F", "I") or image.mode.startswith("I;")


def _tiff_tag(image: Image.Image, tag: int) -> object:
    return getattr(image, "tag_v2", {}).get(tag)


def _bits_per_sample(image: Image.Image) -> int:
    """Return the depth in the file. Pillow cuts deep colour to 8 bits as it loads, so this must come before."""
    tiff_bits = _tiff_tag(image, TiffImagePlugin.BITSPERSAMPLE)
    if isinstance(tiff_bits, tuple):
        return max(tiff_bits)
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM")):
        return 16
    if image.mode in ("F", "I"):
        return 32
    if image.format == "PPM":
        tiles = getattr(image, "tile", [])
        whites = [options[-1] for decoder, _, _, options in tiles if decoder.startswith("ppm") and image.mode != "1"]
        return max([255, *whites]).bit_length()
    file = getattr(image, "fp", None)
    if image.format not in _DEPTH_FIELDS or file is None:
        return 8
    position = file.tell()
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    file.seek(position)
    pattern, offset = _DEPTH_FIELDS[image.format]
    field = re.search(pattern, header, re.DOTALL)
    return ord(field[1]) + offset if field else 8


def _has_transparent_pixels(image: Image.Image, bits: int) -> bool:
    if not image.has_transparency_data:
        return False
    if bits > 8 and "transparency" in image.info:  # Pillow cannot look for a transparent colour of that depth.
        return True
    return bool(np.asarray(image.convert("RGBA").getchannel("A")).min() < 255)


def _as_8_bit_grey(image: Image.Image, bits: int, note: Note) -> Image.Image:
    """Pillow itself would clip: floats from 0 to 1 would turn black, and 16-bit grey white."""
    values = np.asarray(image, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinite pixels")
    if image.mode != "F" and bits <= 16:
        white = 2**bits - 1
    else:
        usual = [white for white in _GUESSED_WHITES[image.mode] if values.max() <= _OVERSHOOT * white]
        white = usual[0] if usual else values.max()
        note(f"it names no value for white, so {white:g} is taken")
    levels = (values * (255 / white)).round()
    if levels.min() < 0 or levels.max() > 255:
        note("its values below black or above white are clipped")
    return Image.fromarray(levels.clip(0, 255).astype(np.uint8))


def _as_srgb(image: Image.Image, info: dict, note: Note) -> Image.Image:
    if image.mode == "LAB":  # Its colours need no profile.
        return image.convert("RGB")
    if info.get("icc_profile"):
        try:
            return _through_profile(image, info["icc_profile"])
        except (ImageCms.PyCMSError, OSError, ValueError):
            note("its colour profile is damaged or does not fit it, and is ignored")
    elif image.mode == "CMYK":
        note("it is CMYK without a colour profile, so its colours are approximate")
    elif _has_other_png_colours(info):
        note("its gamma or primaries are not those of sRGB, and are ignored")
    return image.convert("RGB")


def _through_profile(image: Image.Image, profile: bytes) -> Image.Image:
    transform = _transform_to_srgb(profile)
    mode = transform.input_mode
    if (mode == "CMYK") != (image.mode == "CMYK"):
        raise ValueError("the profile is for another mode")
    if mode != "CMYK":
        image = image.convert("RGB")
    if mode == "L" and np.ptp(np.asarray(image), axis=-1).any():
        raise ValueError("the profile is for grey")
    return transform.apply(image.convert(mode))


@functools.lru_cache(maxsize=8)
def _transform_to_srgb(profile: bytes) -> ImageCms.ImageCmsTransform:
    """The pictures of a folder share a few profiles, and building a transform takes longer than applying it."""
    source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
    mode = _PROFILE_MODES.get(source.profile.xcolor_space.strip(), "RGB")
    return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")


def _has_other_png_colours(info: dict) -> bool:
    if "srgb" in info:
        return False
    given = (info.get("gamma", _SRGB_GAMMA), *info.get("chromaticity", _SRGB_CHROMATICITY))
    return not np.allclose(given, (_SRGB_GAMMA, *_SRGB_CHROMATICITY), atol=0.01)
