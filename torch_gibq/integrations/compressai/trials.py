"""Runs a copy of a model with mock quantizers, to learn whether it can live with any other than rounding.

A model may round its latent itself, or take decoded values for whole numbers. Its class does not show that, and an
untrained one hides it, since all its values round to zero. So the mocks return values that no rounding would.
"""

import contextlib
import itertools
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from torch import Tensor, nn

from torch_gibq._precision import full_precision
from torch_gibq.running.models import copy_model
from torch_gibq.running.outputs import tensors_within

from .bottleneck import QuantizerBottleneck
from .conditional import ScalesAsIndexes, replace_conditionals
from .stand_ins import BottleneckStandIn, ConditionalStandIn, current_pass, running
from .swapping import ROUNDS_ITSELF, UnsupportedModelError, scale_bound, swap

Rule = Callable[[Tensor, Tensor], Tensor]
"""A mock quantizer: from the values less their means, and their scales, to what the receiver gets for them."""

_SIDES = (64, 128, 192, 256)
_AGREEMENT = 1e-3
_NUDGE = 1e-3
_LARGEST_JUMP = 4
"""Two equal nudges move a smooth function about equally far, and never so many times further."""
_KNOWN_PACKAGES = ("compressai.latent_codecs.", "torch.nn.", "torch_gibq.")


@torch.inference_mode(False)
def check_trains_on_its_strings(model: nn.Module) -> None:
    """Refuse a model whose forward pass would not work with what new conditionals put into its strings."""
    with torch.no_grad(), torch.random.fork_rng([]), full_precision(torch.zeros(0)):
        trial = _Trial.of(model)
        if trial is None:
            _warn_unless_known(model)
        elif trial.ignores_quantized_values():
            raise UnsupportedModelError(f"{type(model).__name__} {ROUNDS_ITSELF}")
        # A model that differs from its strings even under rounding means to, and is no worse off than before.
        elif trial.differs_from_strings(_unlike_rounding) and not trial.differs_from_strings(_rounding):
            raise UnsupportedModelError(
                f"the forward pass of {type(model).__name__} agrees with its compress and decompress only if the "
                "latent is rounded, so it would train on other values than its strings hold."
            )


@torch.no_grad()
def check_only_rounds(layer: nn.Module) -> None:
    """Refuse a user's entropy layer that does more to its values than rounding, since its replacement would not."""
    is_ours = isinstance(layer, ScalesAsIndexes | QuantizerBottleneck)
    if is_ours or type(layer) in (EntropyBottleneck, GaussianConditional):
        return
    with _unless_it_cannot_run():
        copy: Any = copy_model(layer).cpu().float().eval()
        values = torch.linspace(-3.1, 3.3, 16).view(1, 1, 1, -1)
        if isinstance(layer, EntropyBottleneck):
            centre = copy.quantiles[:, :, 1:2]
            result = copy(centre + values)[0]
        else:
            centre = torch.full_like(values, 0.25)
            result = copy(centre + values, torch.ones_like(values), centre)[0]
        if not _agree(result, centre + values.round()):
            raise UnsupportedModelError(
                f"{type(layer).__name__} does something other than round its values, which its replacement would not."
            )


@torch.no_grad()
def check_decodes_any_values(model: nn.Module, image: Tensor) -> None:
    """Refuse a model, whose stand-ins are in place, if its ``compress`` or ``decompress`` counts on rounding."""
    name = type(model).__name__
    mock = _MockPass(model, _unlike_rounding)
    _round_trip(model, mock, image)
    if not mock.ends_agree:
        raise UnsupportedModelError(
            f"{name} predicts from other values in compress than it decodes, as one does that rounds its latent itself."
        )
    at_mean, nudged, nudged_twice = (
        _round_trip(model, _MockPass(model, _constant(nudges * _NUDGE)), image) for nudges in range(3)
    )
    if (nudged - at_mean).norm() > _LARGEST_JUMP * (nudged_twice - nudged).norm():
        raise UnsupportedModelError(
            f"{name} takes its decoded values for whole numbers and moves them by offsets of its own, as the "
            "variable-rate models do. That would spoil the values of any other quantizer."
        )


class _MockPass:
    """Quantizes by a rule, and hands the results from ``compress`` to ``decompress`` without coding them."""

    def __init__(self, model: nn.Module, rule: Rule) -> None:
        self.ends_agree = True
        """Whether the receiver had the sender's scales and means."""
        self._rule = rule
        self._bottlenecks = {each.index: each for each in model.modules() if isinstance(each, BottleneckStandIn)}
        self._has_hyperprior = any(isinstance(each, ConditionalStandIn) for each in model.modules())
        self._sent: deque[tuple[Tensor, Tensor, Tensor]] = deque()

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        medians = self._bottlenecks[index].quantiles[:, 0, 1].view(-1, *[1] * len(size))
        rule = _rounding if self._has_hyperprior else self._rule
        return self._quantized(rule, z, torch.ones_like(medians), medians)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        return self._quantized(self._rule, y, scales, torch.zeros_like(scales) if means is None else means)

    def _quantized(self, rule: Rule, y: Tensor | None, scales: Tensor, means: Tensor) -> Tensor:
        if y is not None:
            values = rule(y - means, scales)
            self._sent.append((values, scales.clone(), means.clone()))
            return means + values
        values, sent_scales, sent_means = self._sent.popleft()
        self.ends_agree &= _agree(scales, sent_scales)
        # A sender may take the means off by itself, and then tells nothing of them.
        self.ends_agree &= _agree(means, sent_means) or not (means.any() and sent_means.any())
        return means + values


class _MockConditional(ConditionalStandIn):
    """It also hands the latent of a forward pass on, and refuses what a ``QuantizerConditional`` does."""

    def forward(
        self, inputs: Tensor, scales: Tensor, means: Tensor | None = None, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        scales = self.build_indexes(scales).expand_as(inputs)  # This fails on an image of an unsuitable size.
        return current_pass().main(inputs, scales, means), torch.ones_like(inputs)

    def quantize(self, inputs: Tensor, mode: str, means: Tensor | None = None) -> Tensor:
        raise UnsupportedModelError(f"the model {ROUNDS_ITSELF}")


class _Trial:
    """A copy of a model with mocks in place, and an input that it takes."""

    def __init__(self, model: Any, example: Any) -> None:
        self.model = model
        self.example = example

    @classmethod
    def of(cls, original: nn.Module) -> "_Trial | None":
        """Return ``None`` if the model cannot be copied, or runs on none of the usual inputs."""
        model = None
        with _unless_it_cannot_run():
            model = copy_model(original).cpu().float().eval()
        if model is None:
            return None
        bottlenecks = [each for each in model.modules() if isinstance(each, EntropyBottleneck)]
        conditionals = [each for each in model.modules() if isinstance(each, GaussianConditional)]
        swap(model, {each: BottleneckStandIn(each, index) for index, each in enumerate(bottlenecks)})
        replace_conditionals(model, {each: _MockConditional(scale_bound(each)) for each in conditionals})
        for example in _usual_inputs(model):
            with _unless_it_cannot_run(), running(_MockPass(model, _rounding)):
                model.eval()(example)
                return cls(model, example)
        return None

    def ignores_quantized_values(self) -> bool:
        """Whether the output stays free of NaN when the conditionals return nothing else, in train or eval mode."""
        for is_training in (True, False):
            with _unless_it_cannot_run(), running(_MockPass(self.model, _constant(math.nan))):
                output = self.model.train(is_training)(self.example)
                tensors = list(tensors_within(output))
                if tensors and not any(tensor.isnan().any() for tensor in tensors):
                    return True
        return False

    def differs_from_strings(self, rule: Rule) -> bool:
        """Whether the forward pass is seen to decode something else than ``compress`` and ``decompress`` do."""
        model = self.model.eval()
        with _unless_it_cannot_run():
            mock = _MockPass(model, rule)
            received = _round_trip(model, mock, self.example)
            with running(_MockPass(model, rule)):
                trained_on = _decoded(model, lambda: model(self.example))
            return not (mock.ends_agree and _agree(trained_on, received))
        return False


def _rounding(values: Tensor, scales: Tensor) -> Tensor:
    return values.round()


def _unlike_rounding(values: Tensor, scales: Tensor) -> Tensor:
    """It is far from zero and from the values, and shows any change in them or in their scales."""
    return values / 2 + 0.3 + 0.1 * scales.tanh()


def _constant(value: float) -> Rule:
    return lambda values, scales: torch.full_like(values, value)


def _round_trip(model: Any, mock: _MockPass, example: Any) -> Tensor:
    with running(mock):
        sent = model.compress(example)
        strings = [[b""] for _ in sent["strings"]]
        return _decoded(model, lambda: model.decompress(strings, sent["shape"]))


def _decoded(model: nn.Module, run: Callable[[], Any]) -> Tensor:
    """Return what ``g_s`` is given during a call, since its clamped output may hide a change, or else the result."""
    latents: list[Tensor] = []

    def note_latent(decoder: nn.Module, arguments: Any) -> None:
        latents.extend(tensor.clone() for tensor in itertools.islice(tensors_within(arguments), 1))

    with contextlib.ExitStack() as hooks:
        if "g_s" in model._modules:
            hooks.enter_context(model.get_submodule("g_s").register_forward_pre_hook(note_latent))
        output = run()
    if latents:
        return latents[-1]
    return output["x_hat"].clamp(0, 1) if "x_hat" in output else output["y_hat"]


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=_AGREEMENT, atol=_AGREEMENT, equal_nan=True)


def _usual_inputs(model: nn.Module) -> Iterator[Any]:
    """Yield images, and the lists of frames that video models take, with the channels of any convolution."""
    channels = dict.fromkeys([3, *(each.in_channels for each in model.modules() if isinstance(each, nn.Conv2d))])
    for count, side in itertools.product(channels, _SIDES):
        if count <= 4 or side == _SIDES[0]:  # So many channels are those of a latent, which is small.
            image = torch.rand(1, count, side, side, generator=torch.Generator().manual_seed(0))
            yield image
            yield [image, image]


@contextlib.contextmanager
def _unless_it_cannot_run() -> Iterator[None]:
    """Leave the block if someone else's model fails on a guessed call, which it may do with any exception."""
    try:
        yield
    except UnsupportedModelError:
        raise
    except Exception:
        return


def _warn_unless_known(model: nn.Module) -> None:
    """CompressAI's latent codecs take no image, but are known to pass on what their children give."""
    for module in model.modules():
        holds_conditional = any(isinstance(each, GaussianConditional) for each in module.modules())
        is_known = isinstance(module, GaussianConditional) or type(module).__module__.startswith(_KNOWN_PACKAGES)
        if holds_conditional and not is_known:
            warnings.warn(
                f"{type(model).__name__} could not be tried on an image. Make sure that its forward pass goes on with "
                "the values that each conditional returns, and does not round the latent itself.",
                stacklevel=5,
            )
            return
