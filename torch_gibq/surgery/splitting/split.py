"""Splits a model at its bottleneck into a sender and a receiver."""

from itertools import chain

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_amount
from torch_gibq._tensors import cpu_by_default
from torch_gibq.surgery.inserting.attachment import detach, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.tracing.crossing import check_cut, divide
from torch_gibq.surgery.tracing.dataflow import features_of, trace
from torch_gibq.surgery.tracing.signature import DTYPES
from torch_gibq.surgery.tracing.site import Site, find_cut
from torch_gibq.training.models import copy_model, device_of, dtype_of, evaluating, unwrap
from torch_gibq.training.outputs import tensors_within

from .halves import Receiver, Sender

_TRIAL_SAMPLES = 2


def split(model: nn.Module, *, max_growth: float = 64) -> tuple[Sender, Receiver]:
    """Return ``sender(x) -> list[bytes]`` and ``receiver(packets) -> output`` for a model with a bottleneck.

    Each is a copy, in eval mode, of the weights on its side of the cut; ``model`` stays whole. Together they give
    what ``model.eval()`` gives. A mask, or an input size other than the calibrated one, travels in the packet.

    Args:
        max_growth: How many times its calibrated size an input may have. It bounds what a damaged packet can
            make the receiver allocate.

    Raises:
        ValueError: If other features cross the cut, naming them and the nearest cuts that work.
    """
    model = unwrap(model)
    bottleneck = require_bottleneck(model)
    site = bottleneck.site
    check_amount("max_growth", max_growth)
    # A copy of the structure alone, from which the bottleneck can go without touching the model.
    bare = copy_model(model, {id(weight): weight for weight in chain(model.parameters(), model.buffers())})
    detach(bare)
    with without_nested_tensors(bare):
        inputs = _trial_inputs(bare, site)
        flow = trace(bare, inputs, lambda: site.signature.call(inputs).run(bare))
        cut = find_cut(flow, site.after, _TRIAL_SAMPLES)
        check_cut(flow, cut, site)
        sides = divide(bare, flow, cut)
        sender = Sender(bare, bottleneck, sides.sender_weights, max(1, max_growth))
        receiver = Receiver(bare, bottleneck, sides.receiver_weights, max(1, max_growth), sides.skipped)
    _check_agreement(model, sender, receiver, _trial_inputs(bare, site))
    return sender, receiver


@cpu_by_default()
def _trial_inputs(model: nn.Module, site: Site) -> dict[str, Tensor]:
    """Made-up inputs of the calibrated sizes, so that splitting needs no data."""
    random, inputs = torch.Generator().manual_seed(0), {}
    for known in site.signature.inputs:
        shape = (_TRIAL_SAMPLES, *known.shape)
        if known.role == "flags":
            is_real = known.name != site.mask or site.real_flag
            values = torch.full(shape, is_real)
            if values[0].numel() > 1:  # Some padding, or the model may skip its mask.
                values.view(-1)[-1] = not is_real
        elif "float" in known.dtype:
            values = torch.rand(shape, generator=random)
        else:
            values = torch.ones(shape) if known.role == "values" else torch.randint(2, shape, generator=random)
        dtype = dtype_of(model) if "float" in known.dtype else DTYPES[known.dtype]
        inputs[known.name] = values.to(device_of(model), dtype)
    return inputs


def _check_agreement(model: nn.Module, sender: Sender, receiver: Receiver, inputs: dict[str, Tensor]) -> None:
    """Catches what a trace cannot see, such as a number that crosses the cut through Python."""
    call = sender.bottleneck.site.signature.call(inputs)
    with evaluating(model), torch.no_grad():
        expected = features_of(list(tensors_within(call.copy().run(model))))
    try:
        packets = call.run(sender)
    except ValueError:  # Made-up inputs may lie too far from the data to be coded.
        return
    actual = features_of(list(tensors_within(receiver(packets))))
    if expected is None or actual is None:
        return
    tolerance = max(1e-3, 8 * torch.finfo(expected.dtype).eps) * float(expected.nan_to_num().abs().max())
    if not torch.allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=True):
        raise ValueError(
            f"cannot split after '{sender.bottleneck.site.after}': the halves do not repeat the model's output. "
            "Something crosses the cut outside tensors (.item(), NumPy), or the model is random in eval mode."
        )
