"""Task-oriented quantization for PyTorch: spend a bit budget on what the task needs, in real bytes."""

from . import losses
from .errors import NotFittedError, PacketError
from .layers.block_vq import BlockVQ
from .layers.codec import TaskCodec, fit_codec
from .layers.d4 import LatticeQuantizerD4
from .layers.ecdq import RateAllocatedECDQ
from .layers.projection import GIBProjection
from .layers.quantizer import Quantized, Quantizer
from .layers.trellis import TrellisQuantizer
from .layers.vmivq import VMIVQ
from .search.lattice import nearest_d4
from .search.nearest import nearest_code
from .surgery.calibration import calibrate, cca_init
from .surgery.finetuning import finetune
from .surgery.insertion import insert, remove
from .surgery.recording import record
from .surgery.saving import load, save
from .surgery.splitting import split
from .surgery.sweeping import sweep
from .theory.allocation import allocate_bits
from .theory.moments import Moments

__version__ = "0.1.0"

__all__ = [
    "VMIVQ",
    "BlockVQ",
    "GIBProjection",
    "LatticeQuantizerD4",
    "Moments",
    "NotFittedError",
    "PacketError",
    "Quantized",
    "Quantizer",
    "RateAllocatedECDQ",
    "TaskCodec",
    "TrellisQuantizer",
    "allocate_bits",
    "calibrate",
    "cca_init",
    "finetune",
    "fit_codec",
    "insert",
    "load",
    "losses",
    "nearest_code",
    "nearest_d4",
    "record",
    "remove",
    "save",
    "split",
    "sweep",
]
