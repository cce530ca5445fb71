"""The first of the two passes that a model makes if its cut lies at several layers. It leaves no other trace."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of
from torch_gibq.surgery.tracing.language import cache_in
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import Found, Handler


def first_pass(
    model: nn.Module,
    site: Site,
    named: Mapping[str, Any],
    run: Callable[[Call, Handler], None],
    change: Callable[[list[Found]], Sequence[Tensor]],
) -> tuple[Call | None, Handler]:
    """Return what the second pass needs: its arguments if they change, and the handler that hands over the tensors."""
    cut = site.cut
    signature = dataclasses.replace(site.signature, constants={})
    cache = cache_in(named)
    own = {name: copy.deepcopy(value) if value is cache else value for name, value in named.items()}
    device = device_of(model)
    # Both passes draw the same random sizes and dropout.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        found = cut.collect(own, lambda inputs, handler: run(signature.call(inputs).copy(), handler))
    tensors = change(found)
    norms = (each for each in model.modules() if each.training and getattr(each, "track_running_stats", False))
    statistics = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers(recurse=False)]

    def deliver(place: int, output: Any) -> Any:
        if place == len(cut.layers) - 1:  # The sender's layers have now run twice, but must learn only once.
            for buffer, saved in statistics:
                buffer.data.copy_(saved)
        return cut.replace(place, output, tensors)

    changes_inputs = any(tap.is_input for tap in site.taps)
    return signature.call(cut.replace_inputs(named, tensors)) if changes_inputs else None, deliver
