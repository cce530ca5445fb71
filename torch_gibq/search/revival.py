"""Finds codes that have fallen out of use, and moves them to where the data are."""

import torch
import torch.distributed as dist
from torch import Tensor

VECTORS_PER_CODE_OF_PATIENCE = 32
"""A code is dead after this many vectors for each code in the book have passed it by.

Counting vectors instead of steps makes the rule hold for any batch size. A code of average popularity waits
this long with probability ``exp(-32)``.
"""


def is_dead(idle: Tensor) -> Tensor:
    """Which codes are dead, given how many vectors each has been idle for."""
    return idle >= VECTORS_PER_CODE_OF_PATIENCE * len(idle)


@torch.no_grad()
def revive(codebook: Tensor, idle: Tensor, vectors: Tensor, indices: Tensor, is_sound: Tensor, sync: bool) -> None:
    """Count one batch into ``idle``, and move dead codes onto its vectors, in place.

    With ``sync``, every rank must call this, and all make the same changes. Nothing changes unless the batch
    ``is_sound`` on every rank.
    """
    tally = torch.cat([torch.bincount(indices, minlength=len(idle)), (~is_sound).long().view(1)])
    if sync:
        dist.all_reduce(tally)
    hits = tally[:-1]
    unsound_ranks = tally[-1]
    if unsound_ranks:
        return
    idle.copy_(torch.where(hits > 0, 0, idle + hits.sum()))
    dead = is_dead(idle).nonzero()[:, 0]
    if len(dead) == 0:
        return

    # The last column says which offers are real, as ranks may have few vectors or none.
    offers = codebook.new_zeros(len(dead), codebook.shape[1] + 1)
    found = _poorly_served(vectors, codebook[indices], len(dead))
    offers[: len(found), :-1] = found
    offers[: len(found), -1] = 1
    if sync:
        gathered = [torch.empty_like(offers) for _ in range(dist.get_world_size())]
        dist.all_gather(gathered, offers)
        offers = torch.stack(gathered, 1).flatten(0, 1)
    fresh = offers[offers[:, -1] > 0, :-1][: len(dead)]
    codebook[dead[: len(fresh)]] = fresh
    idle[dead[: len(fresh)]] = 0


def _poorly_served(vectors: Tensor, codes: Tensor, count: int) -> Tensor:
    """Draw up to ``count`` distinct vectors, each as likely as it is far from its code.

    Taking the very farthest would put codes on outliers, where they would die again.
    """
    distance = (vectors - codes).norm(dim=1)
    # A private generator leaves the user's random stream as it would be without revival.
    race = torch.empty(len(distance), device="cpu").exponential_(generator=torch.Generator().manual_seed(count))
    winners = (distance / race.to(distance.device)).topk(min(count, int(distance.count_nonzero()))).indices
    return vectors[winners].cpu().unique(dim=0).to(vectors.device)  # Not every device can find unique rows.
