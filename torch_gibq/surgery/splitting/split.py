"""Splits a model at its bottleneck into a sender and a receiver."""

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_amount
from torch_gibq._tensors import cpu_by_default
from torch_gibq.running.models import device_of, dtype_of, evaluating, unwrap
from torch_gibq.running.outputs import tensors_within
from torch_gibq.surgery.inserting.attachment import bare_copy, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.tracing.crossing import check_cut
from torch_gibq.surgery.tracing.dataflow import trace
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import feature_leaves

from .halves import Receiver, Sender
from .sides import divide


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
    bare = bare_copy(model)
    with without_nested_tensors(bare):
        inputs = trial_inputs(bare, site, samples := _trial_samples(model))
        flow, _ = trace(bare, inputs, lambda: site.signature.call(inputs).run(bare))
        check_cut(flow, site, samples)
        sides = divide(bare, flow, site)
        sender = Sender(bare, bottleneck, sides.sender_weights, max(1, max_growth))
        receiver = Receiver(bare, bottleneck, sides.receiver_weights, max(1, max_growth), sides.skipped)
    _check_agreement(model, sender, receiver, trial_inputs(bare, site, samples))
    return sender, receiver


def _trial_samples(model: nn.Module) -> int:
    """A decoder that classifies takes only one text at a time, unless it knows a token for padding."""
    return 1 if getattr(getattr(model, "config", None), "pad_token_id", 0) is None else 2


@cpu_by_default()
def trial_inputs(model: nn.Module, site: Site, samples: int) -> dict[str, Tensor]:
    """Make up inputs of the calibrated sizes, so that splitting needs no data."""
    random, inputs = torch.Generator().manual_seed(0), {}
    for known in site.signature.inputs:
        shape = (samples, *known.shape)
        if known.role == "flags":
            is_real = known.name != site.mask or site.real_flag
            values = torch.full(shape, is_real)
            if values[0].numel() > 1:  # Without some padding, the model may skip its mask.
                values.view(-1)[-1] = not is_real
        elif known.role == "positions":
            values = torch.arange(shape[1]).expand(shape)
        elif "float" in known.dtype:
            values = torch.rand(shape, generator=random)
        else:
            values = torch.randint(2, shape, generator=random) if known.role == "data" else torch.ones(shape)
            values = values if known.role != "matches" else torch.full(shape, known.token ^ 1)
        dtype = dtype_of(model) if "float" in known.dtype else getattr(torch, known.dtype)
        inputs[known.name] = values.to(device_of(model), dtype, copy=True)
    return inputs


def _check_agreement(model: nn.Module, sender: Sender, receiver: Receiver, inputs: dict[str, Tensor]) -> None:
    """Catch what a trace cannot see, such as a number that crosses the cut through Python."""
    signature = sender.site.signature
    with evaluating(model), torch.no_grad():
        expected = feature_leaves(list(tensors_within(signature.call(inputs).copy().run(model))))
    own = {known.name: inputs.pop(known.name) for known in signature.inputs if known.role == "receiver"}
    try:
        packets = signature.call(inputs).run(sender)
    except ValueError:  # Made-up inputs may lie too far from the data to be coded.
        return
    actual = feature_leaves(list(tensors_within(receiver(packets, **signature.in_own_forms(own)))))
    if expected and actual and not _agree(actual[0], expected[0]):  # type: ignore[arg-type]
        raise ValueError(
            f"cannot split after '{sender.site.after}': the halves do not repeat the model's output. "
            "Something crosses the cut outside tensors (.item(), NumPy), or the model is random in eval mode."
        )


def _agree(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape or not expected.numel():
        return actual.shape == expected.shape
    tolerance = max(1e-3, 8 * torch.finfo(expected.dtype).eps) * float(expected.nan_to_num().abs().max())
    return torch.allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=True)
