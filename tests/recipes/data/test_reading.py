"""The reader of pictures, against colours that are known beforehand."""

import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageCms, PngImagePlugin, features

from torch_gibq.recipes.data.images.batches import ImageBatches, Preprocessing
from torch_gibq.recipes.reading import as_rgb

ORANGE = (204, 102, 51)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def read(source):
    losses = []
    image = as_rgb(source, losses.append)
    assert image.mode == "RGB"
    return np.asarray(image).astype(int), " ".join(losses)


def saved(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return io.BytesIO(file.getvalue())


def orange(mode="RGB"):
    return Image.new("RGB", (4, 4), ORANGE).convert(mode)


def deep_png(samples):
    """One pixel of 16 bits a sample, which Pillow cannot write in colour."""

    def chunk(name, content):
        return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))

    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[len(samples)]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 16, colour_type, 0, 0, 0))
    row = b"\0" + np.array(samples, ">u2").tobytes()
    return io.BytesIO(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(row)) + chunk(b"IEND", b""))


def profile(space, connection, tags):
    """An ICC profile of version 2 with these tags."""
    table = struct.pack(">I", len(tags))
    offset = 128 + 4 + 12 * len(tags)
    for name, content in tags.items():
        table += name + struct.pack(">II", offset, len(content))
        offset += len(content)
    header = struct.pack(">I", offset) + bytes(4) + b"\x02\x10\0\0prtr" + space + connection + SRGB[24:128]
    return header + table + b"".join(tags.values())


def exchanging_red_and_blue():
    red = SRGB.index(b"rXYZ")
    blue = SRGB.index(b"bXYZ")
    changed = bytearray(SRGB)
    changed[red] = ord("b")
    changed[blue] = ord("r")
    return bytes(changed)


LINEAR_GREY = profile(b"GRAY", b"XYZ ", {b"kTRC": b"curv" + bytes(8)})
# A press that prints every mixture without black ink as the grey of lightness 50.
IDENTITY = np.eye(3).astype(int).ravel() << 16
TABLE = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + IDENTITY.astype(">i4").tobytes()
TABLE += bytes(range(256)) * 4 + bytes([128, 128, 128, 0, 128, 128] * 8) + bytes(range(256)) * 3
GREY_PRESS = profile(b"CMYK", b"Lab ", {b"A2B0": TABLE})


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "RGBa", "RGBX", "P", "PA", "YCbCr", "HSV", "LAB"])
def test_every_colour_mode_gives_the_colour_and_an_opaque_one_loses_nothing(mode):
    first = {"RGBa": "RGBA", "PA": "P"}.get(mode, "RGB")
    pixels, losses = read(orange(first).convert(mode))
    assert pixels[0, 0] == pytest.approx(ORANGE, abs=3)
    assert not losses


@pytest.mark.parametrize(("mode", "value", "grey"), [("1", 1, 255), ("L", 51, 51), ("La", (51, 255), 51)])
def test_grey_modes(mode, value, grey):
    pixels, losses = read(Image.new(mode, (2, 2), value))
    assert (pixels == grey).all()
    assert not losses


def test_lab_in_a_file():
    assert read(saved(orange("LAB"), "TIFF"))[0][0, 0] == pytest.approx(ORANGE, abs=3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: saved(Image.new("RGBA", (2, 2), (51, 51, 51, 0)), "PNG"),
        lambda: saved(Image.new("LA", (2, 2), (51, 254)), "PNG"),
        lambda: saved(Image.new("RGB", (2, 2), (51, 51, 51)), "PNG", transparency=(51, 51, 51)),
        lambda: saved(Image.new("L", (2, 2), 51).convert("P"), "PNG", transparency=bytes([100] * 256)),
        lambda: saved(Image.new("L", (2, 2), 51).convert("P"), "GIF", transparency=51),
        lambda: saved(Image.new("I;16", (2, 2), 51 * 257), "PNG", transparency=51 * 257),
        lambda: Image.new("RGBa", (2, 2), (17, 17, 17, 85)),
        lambda: deep_png([51 * 257, 999]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_dropped_transparency_is_named(make):
    pixels, losses = read(make())
    assert (pixels == 51).all()
    assert "transparency is dropped" in losses


@pytest.mark.parametrize(
    ("make", "expected", "bits"),
    [
        (lambda: deep_png([257 * value for value in ORANGE]), ORANGE, 16),
        (lambda: deep_png([257 * value for value in (*ORANGE, 255)]), ORANGE, 16),
        (lambda: deep_png([257]), (1, 1, 1), 16),
        (lambda: io.BytesIO(b"P5 1 1 65535\n\x01\x01"), (1, 1, 1), 16),
        (lambda: io.BytesIO(b"P6 1 1 1020\n" + (4 * np.array(ORANGE)).astype(">u2").tobytes()), ORANGE, 10),
        (lambda: saved(orange(), "SGI", bpc=2), ORANGE, 16),
        (lambda: saved(Image.new("I;16B", (1, 1), 51 * 257), "TIFF"), (51, 51, 51), 16),
        (lambda: saved(Image.new("I;16", (1, 1), 51 * 257), "TIFF", tiffinfo={262: 0}), (204, 204, 204), 16),
        (lambda: saved(Image.new("I", (1, 1), 51 * 257), "TIFF"), (51, 51, 51), 32),
        (lambda: saved(Image.new("F", (1, 1), 0.2), "TIFF"), (51, 51, 51), 32),
    ],
)
def test_a_deep_picture_keeps_its_brightness_and_its_depth_is_named(make, expected, bits):
    pixels, losses = read(make())
    assert pixels[0, 0] == pytest.approx(expected, abs=1)
    assert f"{bits} bits a sample" in losses


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "BMP", "PPM", "SGI", "WEBP", "GIF", "JPEG2000", "AVIF"])
def test_a_plain_file_is_read_without_a_word(kind):
    if kind == "AVIF" and "avif" not in features.get_supported_modules():
        pytest.skip("this Pillow lacks AVIF")
    pixels, losses = read(saved(orange(), kind))
    assert pixels[0, 0] == pytest.approx(ORANGE, abs=4)
    assert not losses


def test_values_that_have_no_grey_are_named_or_refused():
    assert "clipped" in read(Image.fromarray(np.array([[-1, 1]], np.float32)))[1]
    with pytest.raises(ValueError, match="NaN"):
        read(Image.new("F", (1, 1), float("nan")))


@pytest.mark.parametrize("kind", ["GIF", "TIFF", "PNG"])
def test_of_several_frames_the_first_is_read(kind):
    pixels, losses = read(saved(orange(), kind, save_all=True, append_images=[Image.new("RGB", (4, 4))]))
    assert pixels[0, 0] == pytest.approx(ORANGE)
    assert "frames" in losses


@pytest.mark.parametrize(("mode", "kind"), [("RGB", "JPEG"), ("RGB", "TIFF"), ("RGBA", "PNG"), ("P", "PNG")])
def test_a_colour_profile_is_applied_once(mode, kind):
    image = as_rgb(saved(orange(mode), kind, icc_profile=exchanging_red_and_blue()))
    assert read(image)[0][0, 0] == pytest.approx(ORANGE[::-1], abs=3)


@pytest.mark.parametrize(("mode", "value"), [("L", 51), ("LA", (51, 255)), ("I;16", 51 * 257)])
def test_a_grey_profile_is_applied(mode, value):
    pixels, _ = read(saved(Image.new(mode, (2, 2), value), "PNG", icc_profile=LINEAR_GREY))
    assert pixels == pytest.approx(255 * (1.055 * 0.2 ** (1 / 2.4) - 0.055), abs=1.5)


def test_cmyk_goes_through_its_profile_or_is_called_approximate():
    pixels, losses = read(saved(orange("CMYK"), "JPEG", icc_profile=GREY_PRESS))
    assert pixels == pytest.approx(119, abs=2)
    assert not losses
    pixels, losses = read(saved(orange("CMYK"), "JPEG"))
    assert pixels[0, 0] == pytest.approx(ORANGE, abs=3)
    assert "approximate" in losses


@pytest.mark.parametrize("unfit", [b"rubbish", SRGB[:200], LINEAR_GREY, GREY_PRESS], ids=range(4))
def test_an_unusable_profile_is_named_and_ignored(unfit):
    pixels, losses = read(saved(orange(), "PNG", icc_profile=unfit))
    assert pixels[0, 0] == pytest.approx(ORANGE)
    assert "profile" in losses


@pytest.mark.parametrize(("gamma", "is_named"), [(45455, False), (100000, True)])
def test_a_gamma_unlike_that_of_srgb_is_named(gamma, is_named):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", gamma))
    assert ("gamma" in read(saved(orange(), "PNG", pnginfo=chunks))[1]) == is_named


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_applied_once(kind, orientation):
    upright = np.arange(18, dtype=np.uint8).reshape(2, 3, 3)
    # From 5 on, the stored rows are the columns that one sees.
    stored = upright if orientation < 5 else upright.transpose(1, 0, 2)
    stored = np.flip(stored, [(), (1,), (0, 1), (0,), (), (0,), (0, 1), (1,)][orientation - 1])
    exif = Image.Exif()
    exif[0x0112] = orientation
    image = as_rgb(saved(Image.fromarray(stored), kind, exif=exif, lossless=True))
    assert np.array_equal(read(image)[0], upright)


def test_a_loss_is_a_warning_by_default_and_the_callers_image_stays_as_it_is():
    image = Image.open(saved(orange(), "PNG", transparency=ORANGE))
    with pytest.warns(UserWarning, match="transparency"):
        as_rgb(image)
    assert image.info["transparency"] == ORANGE


@pytest.mark.parametrize("workers", [0, 1])
def test_batches_apply_profiles_and_name_each_kind_of_loss_once(workers, tmp_path, capsys):
    paths = [tmp_path / f"{index}.png" for index in range(3)]
    for path in paths:
        Image.new("RGBA", (4, 4), (*ORANGE, 9)).save(path, icc_profile=exchanging_red_and_blue())
    plain = Preprocessing(4, 4, "bilinear", [0] * 3, [1] * 3)
    [(x,)] = ImageBatches([(path, 0) for path in paths], plain, None, {}, batch_size=3, workers=workers)
    assert (255 * x[2, :, 0, 0]).tolist() == pytest.approx(ORANGE[::-1], abs=3)
    assert capsys.readouterr().err.count("transparency") == 1
