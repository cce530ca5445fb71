"""The public names that need torch."""
# ruff: noqa: F401

import torch_gibq.losses as losses  # Any other form would ask the package for the name, and so lead back here.

from .codecs.codec import LatentCodec
from .codecs.fitting import fit_latent_codec
from .exporting.export import export
from .layers.block_vq import BlockVQ
from .layers.codec import TaskCodec
from .layers.conditional import ConditionalQuantizer
from .layers.context import ContextQuantizer
from .layers.d4 import LatticeQuantizerD4
from .layers.ecdq import RateAllocatedECDQ
from .layers.projection import GIBProjection
from .layers.quantizer import Quantized, Quantizer
from .layers.trellis import TrellisQuantizer
from .layers.vmivq import VMIVQ
from .search.lattice import nearest_d4
from .search.nearest import nearest_code
from .surgery.inserting.insertion import insert, remove
from .surgery.saving import load, save
from .surgery.splitting.generation import generate
from .surgery.splitting.split import split
from .surgery.sweeping import sweep
from .theory.allocation import allocate_bits
from .theory.moments import Moments
from .training.calibration import calibrate
from .training.canonical import cca_init
from .training.finetuning import finetune
from .training.linear import fit_codec
from .training.recording import record
