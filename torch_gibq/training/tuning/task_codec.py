"""Fine-tunes a linear codec."""

import torch
from torch import Tensor

from torch_gibq.layers.codec import TaskCodec
from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of
from torch_gibq.running.tasks import resolve_task

from .subject import Options, Subject, relative_rates


class TunedTaskCodec(Subject):
    """All its parts are ours, so all train. Without a task, the loss is the squared error that it was fitted for."""

    def __init__(self, codec: TaskCodec, options: Options) -> None:
        if options.targets == "outputs":
            raise ValueError("a TaskCodec has no original model whose outputs it could learn. Pass targets='labels'.")
        quantizer = codec.quantizer
        # The projection pads with zeros, and the readout ignores what is not sent.
        rates = {weight: options.lr * _typical_size(weight) for weight in codec.parameters()}
        rates |= relative_rates(quantizer.parameters(), options.lr)
        super().__init__(codec, quantizer, rates, quantizer.frame.shares_down_to(options.min_bytes))
        self._task = None if options.task is None else resolve_task(options.task)

    def loss(self, call: Call, share: float) -> Tensor:
        if call.target is None:
            raise ValueError("tuning a TaskCodec needs (x, y) pairs.")
        call = call.to(device_of(self.model))
        max_bytes = round(share * self.quantizer.bits / 8) if share < 1 else None
        output = self.model(*call.args, **call.kwargs, max_bytes=max_bytes)
        if self._task is not None:
            return self._task.loss(output, call.target)
        target = call.target
        dim = self.quantizer.dim
        if target.numel() * output.shape[dim] == output.numel() > target.numel():
            scores = output.movedim(dim, -1)
            labels = target.long().reshape(scores.shape[:-1])
            target = torch.nn.functional.one_hot(labels, scores.shape[-1]).movedim(-1, dim)
        return resolve_task("mse").loss(output, target)


def _typical_size(weight: Tensor) -> float:
    sizes = weight.detach().abs()
    return float(sizes[sizes > 1e-6 * sizes.max()].median().nan_to_num())
