"""The task of an object detector. It needs no labels: what counts is that the original's objects are still found."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .base import Task, normalized, random_signs

_LOWEST_SCORE = 1e-3
_BOX_WEIGHT = 10.0
"""Moving a box by a tenth of its size counts like a change of one in its logit."""
_PROPOSAL_WEIGHT = 0.5
_PROPOSAL_BOX_WEIGHT = 3.0

Objects = Mapping[str, Tensor]
"""The ``boxes`` of one image as corners, their ``labels``, and their ``scores`` unless they are the truth."""


class Detection(Task):
    """Reads torchvision's lists of boxes, labels and scores, and the logits and boxes of DETR and its kin."""

    quality_name = "overlap"
    trial_loss_name = "loss of overlap"

    def __init__(self) -> None:
        super().__init__()
        self._proposals: list[Any] = []

    @contextlib.contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        """Let faint objects count, and a network for region proposals, from which no gradient reaches the output."""
        self._proposals = []
        with contextlib.ExitStack() as undo:
            for module in model.modules():
                threshold = getattr(module, "score_thresh", None)
                if isinstance(threshold, float):
                    undo.callback(setattr, module, "score_thresh", threshold)
                    module.score_thresh = min(threshold, _LOWEST_SCORE)  # type: ignore[assignment]
                if type(module).__name__ == "RPNHead":
                    undo.enter_context(module.register_forward_hook(lambda *call: self._proposals.append(call[2])))
            yield

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        images = _objects(output)
        terms = [_weighted_values(objects) for objects in images]
        for objectness, shifts in self._proposals:
            strength = torch.stack([objects["scores"].detach().norm() for objects in images]).clamp(min=_LOWEST_SCORE)
            terms.append(_PROPOSAL_WEIGHT * strength[:, None] * _weighted_proposals(objectness, shifts))
        return torch.stack([(term * random_signs(term, random)).sum() for term in terms]).sum()

    def weigh(self, gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        return normalized(gradients)

    def loss(self, output: Any, target: Any) -> Tensor:
        ours = _objects(output)
        theirs = _objects(target)
        return 1 - torch.stack([_overlap(*pair) for pair in zip(ours, theirs, strict=True)]).mean()

    def imitation_loss(self, output: Any, original: Any, mask: Tensor | None) -> Tensor:
        return self.loss(output, original)

    def quality(self, output: Any, target: Any) -> float:
        return 1 - self.loss(output, target).item()

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        return self.quality(output, original)

    def as_target(self, output: Any) -> Any:
        return _objects(output)

    def points(self, output: Any, mask: Tensor | None) -> None:
        return None


def are_detections(output: Any) -> bool:
    """Whether it is a list with a dict of boxes and labels for each image."""
    is_list = isinstance(output, list | tuple) and len(output) > 0
    return is_list and all(isinstance(each, Mapping) and {"boxes", "labels"} <= each.keys() for each in output)


def _objects(output: Any) -> list[Objects]:
    if are_detections(output):
        return [{"scores": torch.ones_like(each["labels"], dtype=torch.float32), **each} for each in output]
    if not (isinstance(output, Mapping) and {"logits", "pred_boxes"} <= output.keys()):
        raise ValueError(
            "task='detection' needs a list with boxes, labels and scores for each image, or logits and pred_boxes, "
            f"but got a {type(output).__name__}. Pass task=a callable."
        )
    logits = output["logits"].float()
    centres, sizes = output["pred_boxes"].float().chunk(2, -1)
    # DETR's last class is the background. Later models score each class alone, and then most logits are negative.
    scores, labels = (logits.sigmoid() if logits.amax(-1).median() < 0 else logits.softmax(-1)[..., :-1]).max(-1)
    corners = torch.cat([centres - sizes / 2, centres + sizes / 2], -1)
    return [{"boxes": b, "labels": n, "scores": s} for b, n, s in zip(corners, labels, scores, strict=True)]


def _weighted_values(objects: Objects) -> Tensor:
    """Return the numbers of one image whose squared changes add up to the harm."""
    scores = objects["scores"].float()
    boxes = objects["boxes"].float()
    sizes = (boxes[:, 2:] - boxes[:, :2]).detach()
    sizes = sizes.maximum(0.1 * sizes.mean().nan_to_num() + 1e-6).repeat(1, 2)
    parts = [scores.logit(1e-6)[:, None], _BOX_WEIGHT * boxes / sizes]
    if "masks" in objects:
        masks = objects["masks"].float().flatten(1)
        parts.append(_BOX_WEIGHT * masks / masks.detach().sum(1, keepdim=True).clamp(min=1).sqrt())
    return scores.detach()[:, None] * torch.cat(parts, 1)


def _weighted_proposals(objectness: Sequence[Tensor], shifts: Sequence[Tensor]) -> Tensor:
    logits = torch.cat([level.flatten(1) for level in objectness], 1).float()
    moves = torch.cat([level.unflatten(1, (-1, 4)).transpose(1, 2).flatten(2) for level in shifts], 2).float()
    weights = nn.functional.normalize(logits.detach().sigmoid())
    return (weights[:, None] * torch.cat([logits[:, None], _PROPOSAL_BOX_WEIGHT * moves], 1)).flatten(1)


def _overlap(ours: Objects, theirs: Objects) -> Tensor:
    """Return Dice's coefficient: 1 for equal objects, and 0 if none are alike.

    A pair of one class whose boxes are each other's best match adds the product of its scores and its intersection
    over union. So faint objects hardly count, and no threshold is needed.
    """
    first = ours["boxes"].float()[:, None]
    second = theirs["boxes"].float()
    total = ours["scores"].float().square().sum() + theirs["scores"].float().square().sum()
    if not (len(first) and len(second)):
        return 1 / (1 + 1e3 * total)

    def area(low: Tensor, high: Tensor) -> Tensor:
        return (high - low).clamp(min=0).prod(-1)

    shared = area(first[..., :2].maximum(second[:, :2]), first[..., 2:].minimum(second[:, 2:]))
    union = area(first[..., :2], first[..., 2:]) + area(second[:, :2], second[:, 2:]) - shared
    match = (shared + 1e-9) / (union + 1e-9) * (ours["labels"][:, None] == theirs["labels"])
    scores = ours["scores"].float()[:, None], theirs["scores"].float()
    likeness = match * scores[0].minimum(scores[1]) / scores[0].maximum(scores[1]).clamp(min=1e-9)
    own_best = likeness.argmax(1)
    is_mutual = likeness.argmax(0)[own_best] == torch.arange(len(first), device=match.device)
    return 2 * ((match * scores[0] * scores[1]).gather(1, own_best[:, None])[:, 0] * is_mutual).sum() / (total + 1e-12)
