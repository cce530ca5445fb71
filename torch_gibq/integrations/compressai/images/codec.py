"""The codec that ``requantize`` returns."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._checks import check_amount, check_count
from torch_gibq._memory import check_memory
from torch_gibq._precision import without_autocast
from torch_gibq.coding.frame import as_packets, fingerprint, read_max_bytes
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError, naming_errors
from torch_gibq.fitting.warnings import warn
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.running.models import copy_model, device_of, dtype_of, unwrap
from torch_gibq.running.tasks import TaskSpec

from ..swapping import check_supported
from .downstream import Downstream
from .geometry import Trial, find_geometry
from .inputs import each_image
from .packet import COARSEST, FINEST, LEVELS_PER_OCTAVE, ImagePacket
from .passes import Reader, Recorder, Setting, Writer
from .predictor import Predictor
from .rate_search import longest_within
from .stand_ins import ConditionalStandIn, Pass, install_stand_ins, running
from .steering import Attempt, steer

OCTAVES = range(-3, 5)
"""A model's scales are off in ways that matter differently at each step, so each octave has its own tables."""
_USUAL_AMPLIFICATION = (0.5, 0.5, 0.0)
_LIVE_TENSORS = 5
_BYTES_PER_ELEMENT = 80


class ImageCodec(nn.Module):
    """Turns each image into one self-contained ``bytes``, and back, with a copy of a CompressAI model.

    :func:`requantize` builds one and fits its tables. ``gibq.save(codec, path)`` and ``gibq.load(model, path)`` carry
    it. It stays in eval mode, and works in float32 or float64.

    Attributes:
        max_pixels: Larger images, and packets that claim to be, are refused.
    """

    amplification: Tensor

    def __init__(self, model: nn.Module, states: int = 32, channels: int = 3) -> None:
        super().__init__()
        check_supported(model)
        self.model: Any = copy_model(unwrap(model)).eval()
        self.bottlenecks = nn.ModuleList(install_stand_ins(self.model))
        self.predictors: Any = nn.ModuleList()
        first = ConditionalQuantizer(states)
        self.quantizers: Any = nn.ModuleList(copy.deepcopy(first) for _ in OCTAVES)
        self.register_buffer("amplification", torch.tensor(_USUAL_AMPLIFICATION).repeat(len(OCTAVES), 1))
        self.to(device_of(unwrap(model)), torch.promote_types(dtype_of(model), torch.float32))
        self.requires_grad_(False).eval()
        self.max_pixels, self.expects_task = 1 << 25, False
        self._downstream: Downstream | None = None
        self._has_hyperprior = any(isinstance(each, ConditionalStandIn) for each in self.model.modules())
        self.geometry = find_geometry(self._try_image, channels)
        self.predictors.extend(map(Predictor, self.geometry.trials[0].channels)).to(self.amplification).eval()

    @classmethod
    @torch.inference_mode(False)
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "ImageCodec":
        """Build a codec into which :func:`load` can read a saved one."""
        if isinstance(model, type):
            raise ValueError(f"the file holds a codec around a {blueprint['architecture']}. Pass one, untrained.")
        check_count("channels", blueprint["channels"], most=1024)
        codec = cls(model, channels=blueprint["channels"])
        codec.expects_task = bool(blueprint["task"])
        return codec

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        return {
            "architecture": type(self.model).__name__,
            "channels": self.geometry.channels,
            "task": self.expects_task,
        }

    def set_task(self, task: Any, objective: TaskSpec | None = None, *, rounds: int = 3) -> "ImageCodec":
        """Spend the bytes on a network, as ``requantize(task=...)`` does, or with ``None`` on the image itself."""
        downstream = None if task is None or task == "mse" else Downstream(task, objective, rounds)
        if downstream is not None and not (hasattr(self.model, "g_a") and hasattr(self.model, "g_s")):
            raise ValueError(f"a task needs the transforms g_a and g_s, which {type(self.model).__name__} lacks.")
        self._downstream, self.expects_task = downstream, downstream is not None
        return self

    def train(self, mode: bool = True) -> "ImageCodec":
        return super().train(False)

    def forward(self, x: Any, step: float | None = None, *, max_bytes: MaxBytes = None) -> Tensor | list[Tensor]:
        """Return what the receiver gets."""
        return self.decompress(self.compress(x, step, max_bytes=max_bytes))

    def compress(self, x: Any, step: float | None = None, *, max_bytes: MaxBytes = None) -> list[bytes]:
        """Return one packet for each image.

        Args:
            x: A batch, one image, or a list of images of any sizes; channels first, from 0 to 1 or uint8.
            step: How coarse it is. The default, 1, is near the model's own quality.
            max_bytes: One limit, or one for each image. Alone, it asks for the best quality that fits. With ``step``,
                it only coarsens images that would be longer.
        """
        with naming_errors("ImageCodec"):
            images, level, key = list(each_image(x)), _level_of(step), self._key()
            limits = [None] if max_bytes is None else read_max_bytes(max_bytes, len(images)).tolist()
            if self.expects_task and self._downstream is None:
                warn("This codec was made for a task, which files do not hold. Call set_task(network) on a sender.")
            return [
                self._compress_image(image, level, limits[index % len(limits)], key)
                for index, image in enumerate(images)
            ]

    def decompress(self, packets: Sequence[bytes]) -> Tensor | list[Tensor]:
        """Return the images from 0 to 1 as a batch, or as a list of (channels, height, width) if their sizes differ.

        Raises:
            PacketError: If a packet is damaged, is from another codec, or claims too large an image.
        """
        images, key = [], self._key()
        for index, packet in enumerate(as_packets(packets)):
            try:
                if packet is None:
                    raise PacketError("it is lost, and with it the image's size")
                images.append(self._decompress_image(packet, key))
            except PacketError as error:
                raise PacketError(f"ImageCodec: cannot decode packet {index}: {error}.") from None
        if not images:
            return torch.zeros(0, self.geometry.channels, 0, 0)
        return torch.stack(images) if len({image.shape for image in images}) == 1 else images

    def setting(self, level: int, regions: np.ndarray | None = None) -> Setting:
        """Return what an image is coded with, given its level and the half octaves of its regions."""
        octave = min(max((level + LEVELS_PER_OCTAVE // 2) // LEVELS_PER_OCTAVE, OCTAVES[0]), OCTAVES[-1])
        factors = None if regions is None else torch.from_numpy(np.exp2(regions / 2).astype(np.float32))
        index, step = OCTAVES.index(octave), 2 ** (level / LEVELS_PER_OCTAVE)
        quantizer, amplification = self.quantizers[index], self.amplification[index].tolist()
        return Setting(self.bottlenecks, self.predictors, self._has_hyperprior, quantizer, step, amplification, factors)

    def prepare(self, image: Tensor) -> tuple[Tensor, Tensor | None, np.ndarray | None]:
        """Return one image as the model takes it, its latent if that can be had alone, and the map of its regions."""
        height, width = image.shape[2:]
        if image.shape[1] != self.geometry.channels:
            raise ValueError(f"expected {self.geometry.channels} channels first, but got {tuple(image.shape[1:])}.")
        self._check_size(height, width)
        padded = self.geometry.padded(image.to(device_of(self), dtype_of(self.model)))
        with self._exactly():
            y = self.model.g_a(padded) if isinstance(getattr(self.model, "g_a", None), nn.Module) else None
        if self._downstream is None or y is None:
            return padded, y, None
        return padded, y, self._downstream.levels(self.model.g_s, y, (height, width), self._regions(height, width))

    def send(self, current: Pass, padded: Tensor, y: Tensor | None = None) -> dict[str, Any]:
        """Run the model's ``compress`` under a pass. Given the latent, the analysis transform is skipped."""
        model = self.model
        if y is not None:
            model = copy.copy(model)  # Other threads may be using the model.
            model._modules = {**model._modules, "g_a": _Known(self.model.g_a, padded, y)}
        with self._exactly(), running(current):
            return model.compress(padded)

    def receive(self, current: Pass, shape: Any, strings: int) -> Tensor:
        """Run the model's ``decompress`` under a pass."""
        with self._exactly(), running(current):
            return self.model.decompress([[b""] for _ in range(strings)], shape)["x_hat"]

    def _compress_image(self, image: Tensor, level: int | None, max_bytes: int | None, key: int) -> bytes:
        padded, y, regions = self.prepare(image)
        size = (image.shape[2], image.shape[3])

        def write(latent: Tensor | None, finest: int | None) -> bytes:
            def write_at(at: int) -> bytes:
                self.send(writer := Writer(self.setting(at, regions)), padded, latent)
                return ImagePacket(size, at, regions, writer.table_check, writer.payloads).write(key)

            return write_at(finest or 0) if max_bytes is None else longest_within(write_at, max_bytes, finest)

        first = write(y, level)
        if self._downstream is None or not self._downstream.rounds or y is None:
            return first
        level = ImagePacket.read(first, key, self._regions).level
        verdict = self._downstream.judge(self.model.g_s, y, padded[..., : size[0], : size[1]])

        def judged(latent: Tensor, packet: bytes) -> Attempt:
            return Attempt(latent, packet, *verdict(self._decompress_image(packet, key)[None]))

        def attempt(latent: Tensor) -> Attempt | None:
            try:
                packet = write(latent, level)
            except ValueError:  # Its side information alone exceeds the cap.
                return None
            return judged(latent, packet)

        return steer(judged(y, first), attempt, self.setting(level, regions).step_for(y), self._downstream.rounds)

    def _decompress_image(self, data: bytes, key: int) -> Tensor:
        packet = ImagePacket.read(data, key, self._regions)
        reader = Reader(self.setting(packet.level, packet.regions), packet.payloads)
        expected = self.geometry.at(*packet.size)
        try:
            image = self.receive(reader, expected.shape, expected.strings)
        except PacketError:
            image = None
        if image is None or reader.table_check & 0xFFFF != packet.table_check:
            raise PacketError(
                "it is whole, but this machine's scales differ from the sender's by more than the codec's tolerance. "
                "Run both ends in full float32, or requantize with a larger tolerance"
            )
        return image[0, :, : packet.size[0], : packet.size[1]].nan_to_num(0).clamp_(0, 1)

    def _regions(self, height: int, width: int) -> tuple[int, int]:
        try:
            self._check_size(height, width)
        except ValueError as error:
            raise PacketError(str(error).rstrip(".")) from None
        return self.geometry.at(height, width).grid

    def _check_size(self, height: int, width: int) -> None:
        pixels = math.prod(self.geometry.tiles(height, width)) * self.geometry.stride**2
        if not (height and width) or height * width > self.max_pixels or pixels > 2 * self.max_pixels:
            raise ValueError(f"an image of {height} x {width} is empty or over max_pixels, {self.max_pixels:,}.")
        what = f"an image of {height} x {width}"
        check_memory(pixels * self.geometry.trials[0].bytes_per_pixel, what, "Cut it into smaller ones.")

    def _key(self) -> int:
        """A packet's checksum starts from that of all weights and tables, which a cast to float64 leaves alone."""
        if (dtype := dtype_of(self.model)) not in (torch.float32, torch.float64):
            raise ValueError(f"in {dtype}, two machines would not agree on the scales. Load the codec in float32.")
        tensors = (tensor.float() for _, tensor in sorted(self.state_dict().items()))
        return fingerprint(tensor.numpy(force=True) for tensor in tensors)

    @contextlib.contextmanager
    def _exactly(self) -> Iterator[None]:
        """Autocast and TF32 would move the scales beyond any useful tolerance."""
        like, cudnn = self.quantizers[0].header, torch.backends.cudnn
        precise = cudnn.flags(cudnn.enabled, allow_tf32=False) if like.is_cuda else contextlib.nullcontext()
        with torch.no_grad(), without_autocast(like), precise:
            yield

    def _try_image(self, image: Tensor) -> Trial:
        image, sizes = image.to(device_of(self), dtype_of(self.model)), [0]

        def note_size(layer: nn.Module, args: Any, output: Any) -> None:
            sizes.append(output.nbytes if isinstance(output, Tensor) else 0)

        with contextlib.ExitStack() as hooks:
            for layer in self.model.modules():
                hooks.enter_context(layer.register_forward_hook(note_size))
            sent = self.send(recorder := _Surveyor(self.setting(0)), image)
            decoded = self.receive(Reader(recorder.setting, recorder.payloads), sent["shape"], len(sent["strings"]))
        if decoded.shape != image.shape:
            raise RuntimeError(f"an image of {tuple(image.shape)} came back as {tuple(decoded.shape)}")
        shapes = [latent.y.shape for latent in recorder.latents]
        memory = _LIVE_TENSORS * max(sizes) + _BYTES_PER_ELEMENT * max(map(math.prod, shapes))
        grid = min(shape[2] for shape in shapes), min(shape[3] for shape in shapes)
        channels = tuple(shape[1] for shape in shapes)
        return Trial(sent["shape"], len(sent["strings"]), channels, grid, memory / image[0, 0].numel())


class _Known(nn.Module):
    """A transform whose result for one input is known already."""

    def __init__(self, transform: nn.Module, x: Tensor, y: Tensor) -> None:
        super().__init__()
        self.transform, self.x, self.y = transform, x, y

    def forward(self, x: Tensor) -> Tensor:
        return self.y.clone() if x is self.x else self.transform(x)


class _Surveyor(Recorder):
    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        if y.shape != scales.shape:
            raise RuntimeError(f"a latent of {tuple(y.shape)} got scales of {tuple(scales.shape)}")
        return super().main(y, scales, means)


def _level_of(step: float | None) -> int | None:
    if step is None:
        return None
    check_amount("step", step)
    least, most = (2 ** (level // LEVELS_PER_OCTAVE) for level in (FINEST, COARSEST))
    if not least <= step <= most:
        raise ValueError(f"step must be from {least:g} to {most}, but is {step}.")
    return round(LEVELS_PER_OCTAVE * math.log2(step))
