"""Splits a model at its bottleneck into a sender and a receiver."""

import torch
from torch import nn

from torch_gibq._plain_checks import check_amount
from torch_gibq.running.models import evaluating, keeping_random_state, scratch_copy, unwrap
from torch_gibq.surgery.inserting.attachment import bare_copy, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.tracing.crossing import check_cut
from torch_gibq.surgery.tracing.dataflow import Dataflow, trace
from torch_gibq.surgery.tracing.site import Site

from .agreement import find_mismatches
from .halves import Receiver, Sender
from .sides import divide
from .trials import trial_inputs


def split(model: nn.Module, *, max_growth: float = 64) -> tuple[Sender, Receiver]:
    """Return ``sender(x) -> list[bytes]`` and ``receiver(packets) -> output`` for a model with a bottleneck.

    Each is a copy, in eval mode, of the weights on its side of the cut; ``model`` stays whole. Together they give
    what ``model.eval()`` gives. A mask, or an input size other than the calibrated one, travels in the packet.

    The halves are compared with the model on smaller and larger inputs, with other padding, and as a stream. If they
    differ on one of these kinds of call, they later refuse that kind.

    Args:
        max_growth: How many times its calibrated size an input may have. It bounds what a damaged packet can
            make the receiver allocate. A side of under half its calibrated length counts as half.

    Raises:
        ValueError: If other features cross the cut, naming them and the nearest cuts that work, or if the halves
            differ from the model on inputs like the calibrated ones.
    """
    model = unwrap(model)
    bottleneck = require_bottleneck(model)
    site = bottleneck.site
    check_amount("max_growth", max_growth)
    max_growth = max(1, max_growth)
    bare = bare_copy(model)
    samples = _trial_samples(model)
    with without_nested_tensors(bare), keeping_random_state(bare), evaluating(bare):
        flow = _trace(bare, site, samples)
        check_cut(flow, site, samples)
        before, after = divide(bare, flow, site)
        sender = Sender(bare, bottleneck, before.weights, max_growth, absent=before.absent)
        receiver = Receiver(bare, bottleneck, after.weights, max_growth, after.skipped, absent=after.absent)
        with torch.no_grad():
            mismatches = find_mismatches(bare, sender, receiver, samples)
    sender.mismatches = mismatches
    receiver.mismatches = mismatches
    return sender, receiver


def _trial_samples(model: nn.Module) -> int:
    """A decoder that classifies takes only one text at a time, unless it knows a token for padding."""
    return 1 if getattr(getattr(model, "config", None), "pad_token_id", 0) is None else 2


def _trace(model: nn.Module, site: Site, samples: int) -> Dataflow:
    scratch = scratch_copy(model)
    inputs = trial_inputs(model, site, samples, with_positions=True)
    return trace(scratch, inputs, lambda: site.signature.call(inputs).run(scratch))[0]
