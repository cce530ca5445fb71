"""Task-oriented quantization for PyTorch: spend a bit budget on what the task needs, in real bytes."""

from . import losses
from .errors import FitWarning, NotFittedError, PacketError
from .formats.moved_modules import answer_to_old_names
from .layers.block_vq import BlockVQ
from .layers.codec import TaskCodec
from .layers.conditional import ConditionalQuantizer
from .layers.d4 import LatticeQuantizerD4
from .layers.ecdq import RateAllocatedECDQ
from .layers.projection import GIBProjection
from .layers.quantizer import Quantized, Quantizer
from .layers.trellis import TrellisQuantizer
from .layers.vmivq import VMIVQ
from .search.lattice import nearest_d4
from .search.nearest import nearest_code
from .surgery.finetuning import finetune
from .surgery.inserting.insertion import insert, remove
from .surgery.saving import load, save
from .surgery.splitting.generation import generate
from .surgery.splitting.split import split
from .surgery.sweeping import sweep
from .theory.allocation import allocate_bits
from .theory.moments import Moments
from .training.calibration import calibrate, cca_init
from .training.linear import fit_codec
from .training.recording import record

answer_to_old_names()

__version__ = "0.1.0"

__all__ = [
    "VMIVQ",
    "BlockVQ",
    "ConditionalQuantizer",
    "FitWarning",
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
    "generate",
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
