"""How much a decoded input differs from its original. Each function is least where the two agree."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, mse_loss

from torch_gibq.coding.files.model import Transform
from torch_gibq.running.models import evaluating

Measure = Callable[[Tensor], Tensor]
"""From a decoded input to its distortion."""

# These are the constants of Wang, Simoncelli and Bovik (2003).
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_WINDOW = 11
_WINDOW_DEVIATION = 1.5
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2

_SPECTRA = ((256, 32), (512, 64), (1024, 80))
"""The window and the number of bands of each spectrum."""
_LOUDNESS_EXPONENT = 0.15
_MEL_KNEE = 700 / 8000
"""As a share of the highest frequency. It is the mel scale's at 16 kHz."""


class Distortion:
    """What a sender keeps small. It is no module, so a network within it is never saved with the codec."""

    rounds = 0
    """The effort that a sender makes unless it is told another."""
    needs_gradient = True

    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        self.function = function

    def against(self, original: Tensor) -> Measure:
        def measure(decoded: Tensor) -> Tensor:
            with running(self.function):
                loss = self.function(decoded, original)
            if not isinstance(loss, Tensor):
                raise ValueError(f"distortion must return a tensor, but gave a {type(loss).__name__}.")
            return loss.mean()

        return measure

    def regions(self, decoder: Transform, y: Tensor, size: tuple[int, ...], grid: tuple[int, ...]) -> np.ndarray | None:
        """Return, in half octaves, how much coarser each region's step should be, if they differ."""
        return None


def ms_ssim_loss(decoded: Tensor, original: Tensor) -> Tensor:
    """Return one less the multi-scale structural similarity, for images of range one. Small ones get fewer scales."""
    side = min(original.shape[2:])
    scales = min(max(1, (side // _WINDOW).bit_length()), len(_SCALE_WEIGHTS))
    weights = decoded.new_tensor(_SCALE_WEIGHTS[:scales]) * sum(_SCALE_WEIGHTS) / sum(_SCALE_WEIGHTS[:scales])
    factors = []
    for scale in range(scales):
        luminance, contrast = _similarities(decoded, original, min(_WINDOW, side))
        factors.append((luminance * contrast if scale == scales - 1 else contrast).mean((2, 3)))
        decoded, original = (avg_pool2d(each, 2, ceil_mode=True) for each in (decoded, original))
    return 1 - (torch.stack(factors, -1).clamp(min=1e-6) ** weights).prod(-1).mean()


def spectral_loss(decoded: Tensor, original: Tensor) -> Tensor:
    """Return the squared error of loudness in mel bands, at three resolutions. It ignores the phase."""
    errors = [mse_loss(_loudness(decoded, *spectrum), _loudness(original, *spectrum)) for spectrum in _SPECTRA]
    return torch.stack(errors).mean()


NAMED: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "mse": mse_loss,
    "ms-ssim": ms_ssim_loss,
    "spectral": spectral_loss,
}
_AXES = {"ms-ssim": (2, "images"), "spectral": (1, "waveforms")}


def resolve_distortion(distortion: Any, axes: int | None) -> Distortion:
    """Read a user's argument, for inputs with so many axes if that is known."""
    if callable(distortion):
        return Distortion(distortion)
    if not isinstance(distortion, str) or distortion not in NAMED:
        names = ", ".join(map(repr, NAMED))
        raise ValueError(f"distortion must be {names} or a function of (decoded, original), but is {distortion!r}.")
    needed_axes, inputs = _AXES.get(distortion, (axes, ""))
    if axes not in (None, needed_axes):
        raise ValueError(f"the distortion {distortion!r} is for {inputs}, and the inputs have {axes} axes.")
    return Distortion(NAMED[distortion])


def name_of(distortion: Distortion) -> str | None:
    return next((name for name, each in NAMED.items() if each is getattr(distortion, "function", None)), None)


@contextlib.contextmanager
def with_gradients() -> Iterator[None]:
    """Callers may well compress under ``no_grad`` or ``inference_mode``."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def running(network: Any) -> contextlib.AbstractContextManager[None]:
    """Return a context in which a user's function or module runs in eval mode."""
    return evaluating(network) if isinstance(network, nn.Module) else contextlib.nullcontext()


def _similarities(first: Tensor, second: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """Return the maps of how alike two images are in luminance, and in contrast and structure."""
    distances = torch.arange(window).to(first) - (window - 1) / 2
    taps = (-(distances**2) / (2 * _WINDOW_DEVIATION**2)).softmax(0).expand(first.shape[1], 1, 1, -1)

    def blurred(image: Tensor) -> Tensor:
        return conv2d(conv2d(image, taps, groups=len(taps)), taps.mT, groups=len(taps))

    first_mean = blurred(first)
    second_mean = blurred(second)
    product = first_mean * second_mean
    power = first_mean**2 + second_mean**2
    covariance = blurred(first * second) - product
    variances = blurred(first**2 + second**2) - power
    luminance = (2 * product + _LUMINANCE_FLOOR) / (power + _LUMINANCE_FLOOR)
    return luminance, (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR)


def _loudness(waves: Tensor, window: int, bands: int) -> Tensor:
    hann = torch.hann_window(window).to(waves)
    spectrum = torch.stft(waves.flatten(0, 1), window, window=hann, pad_mode="constant", return_complex=True)
    power = torch.view_as_real(spectrum).square().sum(-1) / window
    return (torch.from_numpy(_mel_filters(window, bands)).to(power) @ power + 1e-9) ** _LOUDNESS_EXPONENT


@functools.cache
def _mel_filters(window: int, bands: int) -> np.ndarray:
    """Return triangles, (bands, frequencies), that are evenly spaced in mels."""
    mels = np.log1p(np.linspace(0, 1, window // 2 + 1) / _MEL_KNEE)
    places = mels * (bands + 1) / math.log1p(1 / _MEL_KNEE)
    return (1 - abs(places - np.arange(1, bands + 1)[:, None])).clip(min=0)
