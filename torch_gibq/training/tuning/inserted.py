"""Fine-tunes a model with an inserted bottleneck."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_choice
from torch_gibq.running.call import Call
from torch_gibq.running.models import copy_model, device_of
from torch_gibq.running.samples import Samples
from torch_gibq.running.tasks import resolve_task
from torch_gibq.surgery.inserting.attachment import require_bottleneck

from .subject import Options, Subject, relative_rates


class TunedModel(Subject):
    """It learns from labels, or from the outputs of the model as it was without its bottleneck."""

    def __init__(self, model: nn.Module, options: Options) -> None:
        check_choice("train", options.train, ("bottleneck", "model"))
        bottleneck = require_bottleneck(model)
        site = bottleneck.site
        task = site.task if options.task is None else options.task
        if task is None:
            raise ValueError("the bottleneck was inserted with a callable task. Pass it again as task=.")
        rates = relative_rates(bottleneck.quantizer.parameters(), options.lr)
        for transform in bottleneck.transforms:
            rates |= {weight: options.lr * size for weight, size in transform.typical_sizes().items()}
        if options.train == "model":
            rates = {weight: options.model_lr for weight in model.parameters() if weight.requires_grad} | rates
        super().__init__(model, bottleneck.quantizer, rates, site.frame.shares_down_to(options.min_bytes))
        self.batch_dim = site.signature.batch_dim
        self._bottleneck = bottleneck
        self._task = resolve_task(task)
        self._teacher = None
        if options.targets != "labels":
            self._teacher = copy_model(model).eval() if options.train == "model" else model

    def parts(self, calls: Iterable[Call]) -> Iterable[Call]:
        return (part for call in calls for part in self._bottleneck.site.parts(call))

    def header_bits(self, samples: Samples) -> float:
        site = self._bottleneck.site
        if site.frame.header != "always":
            return 0.0
        headers = (site.headers_of(site.signature.named(call.args, call.kwargs)) for call in self.parts(samples))
        return 8 * sum(len(header) for own in headers for header in own) / samples.count

    def loss(self, call: Call, share: float) -> Tensor:
        if self._teacher is None and call.target is None:
            raise ValueError("targets='labels' needs (x, y) pairs, or dicts with 'labels'.")
        call = call.to(device_of(self.model))
        own = call.copy()
        with self._bottleneck.limited(share):
            output = own.run(self.model)
        if self._teacher is None:
            return self._task.loss(output, own.target)
        with require_bottleneck(self._teacher).bypassed(), torch.no_grad():
            original = call.copy().run(self._teacher)
        return self._task.imitation_loss(output, original, self._bottleneck.site.mask_of(call))
