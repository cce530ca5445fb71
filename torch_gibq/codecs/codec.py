"""Turns images into self-contained files and back, with any model that hands its latents to a pass."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._memory import check_memory
from torch_gibq._precision import full_precision
from torch_gibq.coding.frame import as_packets, fingerprint, read_max_bytes
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError, naming_errors
from torch_gibq.fitting.warnings import warn
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.running.models import device_of, dtype_of
from torch_gibq.running.tasks import TaskSpec

from .downstream import DecoderTap, Downstream
from .geometry import Trial, find_geometry
from .inputs import each_image
from .model import LatentModel, Transform
from .packet import LEVELS_PER_OCTAVE, TABLE_CHECK_MASK, ImagePacket, level_of, step_of
from .passes import Reader, Recorder, Setting, Writer
from .predictor import Predictor
from .rate_search import NoRoomError, longest_within
from .steering import Attempt, steer

OCTAVES = range(-3, 5)
"""A model's scales are off in ways that matter differently at each step, so each octave has its own tables."""
_USUAL_AMPLIFICATION = (0.5, 0.5, 0.0)
_DEFAULT_MAX_PIXELS = 1 << 25
# An image takes the memory of so many of its largest activations, and of so many bytes for each value of its latent.
_LIVE_TENSORS = 5
_BYTES_PER_ELEMENT = 80

CodecT = TypeVar("CodecT", bound="FileCodec")


class Prepared(NamedTuple):
    """One image, ready to be written at any step."""

    padded: Tensor
    latent: Tensor | None
    """The encoder's output, if the model can give it alone."""
    regions: np.ndarray | None
    """With a task, the half octaves by which each region's step differs from the image's."""


class FileCodec(LatentModel, nn.Module):
    """Turns each image into one self-contained ``bytes``, and back. A subclass implements :class:`LatentModel`.

    It stays in eval mode, and works in float32 or float64.

    Args:
        model: It holds the weights, and belongs to the codec from now on.
        bottlenecks: A coder for each of the model's fixed densities, such as a :class:`Density`.
        has_hyperprior: Whether the model predicts scales. If not, the latents with fixed densities are the main ones.
        states: As for :class:`ConditionalQuantizer`.
        channels: Those of the images.

    Attributes:
        max_pixels: Larger images, and packets that claim to be, are refused.
    """

    amplification: Tensor

    def __init__(
        self, model: nn.Module, bottlenecks: Iterable[nn.Module], has_hyperprior: bool, states: int, channels: int
    ) -> None:
        super().__init__()
        self.max_pixels = _DEFAULT_MAX_PIXELS
        self.expects_task = False
        self._downstream: Downstream | None = None
        self._has_hyperprior = has_hyperprior

        self.model: Any = model
        self.bottlenecks = nn.ModuleList(bottlenecks)
        self.predictors: Any = nn.ModuleList()
        quantizer = ConditionalQuantizer(states)
        self.quantizers: Any = nn.ModuleList(copy.deepcopy(quantizer) for _ in OCTAVES)
        self.register_buffer("amplification", torch.tensor(_USUAL_AMPLIFICATION).repeat(len(OCTAVES), 1))
        self.to(device_of(model), torch.promote_types(dtype_of(model), torch.float32))
        self.requires_grad_(False).eval()

        self.geometry = find_geometry(self._try_image, channels)
        self.predictors.extend(map(Predictor, self.geometry.trials[0].channels))
        self.predictors.to(self.amplification).eval()

    def set_task(self: CodecT, task: Any, objective: TaskSpec | None = None, *, rounds: int = 3) -> CodecT:
        """Spend the bytes on a network, as ``requantize(task=...)`` does, or with ``None`` on the image itself."""
        if task is None or task == "mse":
            self._downstream = None
        elif None in self.transforms:
            raise ValueError(f"a task needs an encoder and a decoder that run alone, which {self._name} lacks.")
        else:
            self._downstream = Downstream(task, objective, rounds)
        self.expects_task = self._downstream is not None
        return self

    def train(self: CodecT, mode: bool = True) -> CodecT:
        return super().train(False)

    def forward(self, x: Any, step: float | None = None, *, max_bytes: MaxBytes = None) -> Tensor | list[Tensor]:
        """Return what the receiver gets."""
        return self.decompress(self.compress(x, step, max_bytes=max_bytes))

    def compress(self, x: Any, step: float | None = None, *, max_bytes: MaxBytes = None) -> list[bytes]:
        """Return one packet for each image.

        Args:
            x: A batch, one image, or a list of images of any sizes; channels first, from 0 to 1, uint8 or uint16.
            step: How coarse it is. The default, 1, is near the model's own quality.
            max_bytes: One limit, or one for each image. Alone, it asks for the best quality that fits. With ``step``,
                it only coarsens images that would be longer.
        """
        with naming_errors(type(self).__name__):
            images = list(each_image(x))
            level = None if step is None else level_of(step)
            key = self._key()
            limits: list[Any] = [None] * len(images)
            if max_bytes is not None:
                limits = np.broadcast_to(read_max_bytes(max_bytes, len(images)), len(images)).tolist()
            if self.expects_task and self._downstream is None:
                warn("This codec was made for a task, which files do not hold. Call set_task(network) on a sender.")
            return [
                _ImageSender(self, image, level, limit, key).best_packet()
                for image, limit in zip(images, limits, strict=True)
            ]

    def decompress(self, packets: Sequence[bytes]) -> Tensor | list[Tensor]:
        """Return the images from 0 to 1 as a batch, or as a list of (channels, height, width) if their sizes differ.

        Raises:
            PacketError: If a packet is damaged, is from another codec, or claims too large an image.
        """
        key = self._key()
        images = []
        for index, packet in enumerate(as_packets(packets)):
            try:
                if packet is None:
                    raise PacketError("it is lost, and with it the image's size")
                images.append(self._decode(ImagePacket.read(packet, key, self._region_grid))[0])
            except PacketError as error:
                raise PacketError(f"{type(self).__name__}: cannot decode packet {index}: {error}.") from None
        if not images:
            return torch.zeros(0, self.geometry.channels, 0, 0)
        if len({image.shape for image in images}) > 1:
            return images
        return torch.stack(images)

    def setting(self, level: int, regions: np.ndarray | None = None) -> Setting:
        """Return what an image is coded with, given its level and the half octaves of its regions."""
        nearest_octave = (level + LEVELS_PER_OCTAVE // 2) // LEVELS_PER_OCTAVE
        index = OCTAVES.index(min(max(nearest_octave, OCTAVES[0]), OCTAVES[-1]))
        return Setting(
            bottlenecks=self.bottlenecks,
            predictors=self.predictors,
            has_hyperprior=self._has_hyperprior,
            quantizer=self.quantizers[index],
            step=step_of(level),
            amplification=self.amplification[index].tolist(),
            factors=None if regions is None else torch.from_numpy(np.exp2(regions / 2).astype(np.float32)),
        )

    def prepare(self, image: Tensor) -> Prepared:
        """Pad and encode one image of (1, channels, height, width), and map its regions if there is a task."""
        height, width = image.shape[2:]
        if image.shape[1] != self.geometry.channels:
            raise ValueError(f"expected {self.geometry.channels} channels first, but got {tuple(image.shape[1:])}.")
        self._check_size(height, width)
        padded = self.geometry.padded(image.to(device_of(self), dtype_of(self.model)))
        encoder, decoder = self.transforms
        if encoder is None:
            return Prepared(padded, None, None)
        with torch.no_grad(), full_precision(padded):
            latent = encoder(padded)
        if self._downstream is None or decoder is None:
            return Prepared(padded, latent, None)
        regions = self._downstream.regions(decoder, latent, (height, width), self._region_grid(height, width))
        return Prepared(padded, latent, regions)

    @property
    def _name(self) -> str:
        return type(self.model).__name__

    def _decode(self, packet: ImagePacket, decoder: Transform | None = None) -> Tensor:
        """Return the image as a batch of one."""
        reader = Reader(self.setting(packet.level, packet.regions), packet.payloads)
        try:
            padded = self.read_latents(reader, self.geometry.at(*packet.size).layout, decoder)
        except PacketError:  # The checksum held, so the payloads were read with the wrong tables.
            padded = None
        if padded is None or reader.table_check & TABLE_CHECK_MASK != packet.table_check:
            raise PacketError(
                "it is whole, but this machine's scales differ from the sender's by more than the codec's tolerance. "
                "Run both ends in full float32, or requantize with a larger tolerance"
            )
        height, width = packet.size
        return padded[..., :height, :width].nan_to_num(0).clamp_(0, 1)

    def _region_grid(self, height: int, width: int) -> tuple[int, int]:
        """Return the rows and columns of regions for the size that a packet claims, or refuse that size."""
        try:
            self._check_size(height, width)
        except ValueError as error:
            raise PacketError(str(error).rstrip(".")) from None
        return self.geometry.at(height, width).grid

    def _check_size(self, height: int, width: int) -> None:
        what = f"an image of {height} x {width}"
        padded_pixels = math.prod(self.geometry.tiles(height, width)) * self.geometry.stride**2
        if not 0 < height * width <= self.max_pixels or padded_pixels > 2 * self.max_pixels:
            raise ValueError(f"{what} is empty or over max_pixels, {self.max_pixels:,}.")
        check_memory(padded_pixels * self.geometry.trials[0].bytes_per_pixel, what, "Cut it into smaller ones.")

    def _key(self) -> int:
        """A packet's checksum starts from that of all weights and tables, which a cast to float64 leaves alone."""
        dtype = dtype_of(self.model)
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"in {dtype}, two machines would not agree on the scales. Load the codec in float32.")
        tensors = (tensor.float() for _, tensor in sorted(self.state_dict().items()))
        return fingerprint(tensor.numpy(force=True) for tensor in tensors)

    def _try_image(self, image: Tensor) -> Trial:
        """Send an image through the model and back, and note what that took."""
        image = image.to(device_of(self), dtype_of(self.model))
        recorder = _ShapeChecker(self.setting(0))
        output_bytes = [0]

        def note_size(layer: nn.Module, args: Any, output: Any) -> None:
            if isinstance(output, Tensor):
                output_bytes.append(output.nbytes)

        with contextlib.ExitStack() as hooks:
            for layer in self.model.modules():
                hooks.enter_context(layer.register_forward_hook(note_size))
            layout = self.write_latents(recorder, image)
            decoded = self.read_latents(Reader(recorder.setting, recorder.payloads), layout)
        if decoded.shape != image.shape:
            raise RuntimeError(f"an image of {tuple(image.shape)} came back as {tuple(decoded.shape)}")
        shapes = [latent.y.shape for latent in recorder.latents]
        memory = _LIVE_TENSORS * max(output_bytes) + _BYTES_PER_ELEMENT * max(map(math.prod, shapes))
        return Trial(
            layout=layout,
            channels=tuple(shape[1] for shape in shapes),
            grid=(min(shape[2] for shape in shapes), min(shape[3] for shape in shapes)),
            bytes_per_pixel=memory / image[0, 0].numel(),
        )


class _ImageSender:
    """Finds the packet of one image: first the step that fits, and then, for a task, the best latent at that step."""

    def __init__(self, codec: FileCodec, image: Tensor, level: int | None, max_bytes: int | None, key: int) -> None:
        self.codec = codec
        self.image = codec.prepare(image)
        self.size = (image.shape[2], image.shape[3])
        self.finest = level
        self.max_bytes = max_bytes
        self.key = key

    def best_packet(self) -> bytes:
        downstream = self.codec._downstream
        latent = self.image.latent
        packet = self._fitting_packet(latent)
        if downstream is None or not downstream.rounds or latent is None:
            return packet

        self.finest = self._parsed(packet).level
        height, width = self.size
        original = downstream.output_for(self.image.padded[..., :height, :width])
        first = self._judged(downstream, original, latent, packet)
        attempt = functools.partial(self._attempt, downstream, original)
        step = self.codec.setting(self.finest, self.image.regions).step_for(latent)
        return steer(first, attempt, step, downstream.rounds)

    def _fitting_packet(self, latent: Tensor | None) -> bytes:
        if self.max_bytes is None:
            return self._packet_at(latent, self.finest or 0)
        return longest_within(functools.partial(self._packet_at, latent), self.max_bytes, self.finest)

    def _packet_at(self, latent: Tensor | None, level: int) -> bytes:
        writer = Writer(self.codec.setting(level, self.image.regions))
        self.codec.write_latents(writer, self.image.padded, latent)
        return ImagePacket(self.size, level, self.image.regions, writer.table_check, writer.payloads).write(self.key)

    def _attempt(self, downstream: Downstream, original: Any, latent: Tensor) -> Attempt | None:
        try:
            packet = self._fitting_packet(latent)
        except NoRoomError:  # A nudged latent may need more side information.
            return None
        return self._judged(downstream, original, latent, packet)

    def _judged(self, downstream: Downstream, original: Any, latent: Tensor, packet: bytes) -> Attempt:
        """One run of the decoder gives both the receiver's image and the way back to the latent."""
        tap = DecoderTap(self.codec.transforms.decoder)
        decoded = self.codec._decode(self._parsed(packet), tap)
        return Attempt(latent, packet, downstream.judge(decoded, original, tap))

    def _parsed(self, packet: bytes) -> ImagePacket:
        return ImagePacket.read(packet, self.key, self.codec._region_grid)


class _ShapeChecker(Recorder):
    """On an image of a size that does not suit it, a hyperprior gives scales of another size than the latent."""

    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        if y.shape != scales.shape:
            raise RuntimeError(f"a latent of {tuple(y.shape)} got scales of {tuple(scales.shape)}")
        return super().main(y, scales, means)
