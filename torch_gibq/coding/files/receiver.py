"""Decodes files, and refuses those that are damaged, foreign or too large before it spends time or memory on them."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

from torch_gibq._arrays import Array, namespace
from torch_gibq._memory import check_memory
from torch_gibq.coding.frame import as_packets
from torch_gibq.errors import PacketError

from .base import FileCodec, described
from .packet import TABLE_CHECK_MASK, Container, FilePacket, read_coding
from .passes import Reader
from .segments import MOST_POSITIONS, Segments

_BYTES_PER_VALUE = 8


class FileReceiver:
    """Serves one call of ``decompress``."""

    def __init__(self, codec: FileCodec) -> None:
        self.codec = codec
        self._key = functools.cache(codec.key)

    def read(self, files: Sequence[bytes], owner: str) -> Array | list[Array]:
        """Return the outputs as a batch, or as a list if their sizes differ or there are none."""
        outputs = []
        for index, file in enumerate(as_packets(files)):
            try:
                if file is None:
                    raise PacketError("it is lost, and with it its size")
                outputs.append(self._read(file))
            except PacketError as error:
                raise PacketError(f"{owner}: cannot decode packet {index}: {error}.") from None
        if len({output.shape for output in outputs}) != 1:
            return [output[0] for output in outputs]
        return outputs[0] if len(outputs) == 1 else namespace(outputs[0]).concatenate(outputs)

    def _read(self, file: bytes) -> Array:
        if Container.RECORDING.opens(file):
            raise PacketError("gibq encode has resampled this sound or split its channels, so it needs gibq decode")
        if self.codec.form.axes > 1 or not Container.SEGMENTS.opens(file):
            return self._decode(self._open(file))
        segments, files = Segments.read(file)
        with _as_packet_error():
            self.codec.check_size([segments.length])
            needed = _BYTES_PER_VALUE * self.codec.form.channels * segments.length
            check_memory(needed, described([segments.length]), "Cut it into smaller ones.")
        packets = list(map(self._open, files))
        if [packet.size for packet in packets] != [(window.stop - window.start,) for window in segments.windows]:
            raise PacketError("its segments do not make up its length")
        return segments.join(map(self._decode, packets))

    def _open(self, file: bytes) -> FilePacket:
        return FilePacket.read(file, self._key(read_coding(file)), self.codec.form.axes, self._region_grid)

    def _region_grid(self, size: Sequence[int]) -> tuple[int, ...]:
        """Return the regions along each axis for the size that a file claims, or refuse that size."""
        geometry = self.codec.geometry
        with _as_packet_error():
            self.codec.check_size(size)
            self.codec.check_memory(size)
        if len(size) == 1 and geometry.tiles(size)[0] > 4 * geometry.tiles_for(MOST_POSITIONS):
            raise PacketError(f"it claims {described(size)}, which no sender codes in one piece")
        return geometry.at(size).grid

    def _decode(self, packet: FilePacket) -> Array:
        """Return the output as a batch of one."""
        codec = self.codec
        reader = Reader(codec.setting(packet.coding, packet.rate), packet.payloads)
        try:
            with codec.running():
                padded = codec.read_latents(reader, codec.geometry.at(packet.size).layout)
        except PacketError:  # The checksum held, so the payloads were read with the wrong tables.
            padded = None
        if padded is None or reader.table_check & TABLE_CHECK_MASK != packet.table_check:
            raise PacketError(
                "it is whole, but this machine's scales differ from the sender's by more than the codec's tolerance. "
                "Run both ends in full float32, or requantize with a larger tolerance"
            )
        return codec.finished(padded, packet.size)


@contextlib.contextmanager
def _as_packet_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise PacketError(str(error).rstrip(".")) from None
