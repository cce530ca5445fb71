"""``finetune`` on little and much data: ``python -m benchmarks.finetuning --images DIR --sst2 DIR --poses FILE``.

Each model is cut late, and what the layers before the cut give is computed once, so only the rest runs. The same
samples serve ``insert`` and ``finetune``. A seed orders them, which decides the batches and what is held out.
"""

import argparse
import copy
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_gibq as gibq
from benchmarks.timing import print_table

SEEDS = (0, 1, 2)


class Case(NamedTuple):
    """The part of a model from the cut on. Its layer ``"cut"`` hands the features through."""

    name: str
    tail: nn.Module
    inputs: dict[str, Tensor]
    task: str
    budgets: tuple[int, ...]
    sizes: tuple[int, ...]
    new_samples: int
    batch_size: int
    steps: int
    inserts_anew: bool = False
    """Whether each seed also draws other samples, which needs another insertion."""


class Tail(nn.Module):
    def __init__(self, rest: nn.Module) -> None:
        super().__init__()
        self.cut = nn.Identity()
        self.rest = rest

    def forward(self, features: Tensor) -> Tensor:
        return self.rest(self.cut(features))


@torch.no_grad()
def resnet(folder: Path) -> Case:
    """ResNet-18 at 128 px, cut before its last block."""
    import timm
    from PIL import Image

    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model) | {"input_size": (3, 128, 128)})
    images = torch.stack([prepare(Image.open(path).convert("RGB")) for path in sorted(folder.glob("*.JPEG"))])
    head = nn.Sequential(*list(model.children())[:7], model.layer4[0])
    features = torch.cat([head(batch) for batch in images.split(20)])
    tail = Tail(nn.Sequential(model.layer4[1], model.global_pool, model.fc))
    return Case("ResNet-18", tail, {"features": features}, "classification", (256,), (32, 256, 700), 300, 16, 80)


class BertTail(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.cut = nn.Identity()
        self.block = model.distilbert.transformer.layer[-1]
        self.head = nn.Sequential(model.pre_classifier, nn.ReLU(), model.classifier)

    def forward(self, features: Tensor, attention_mask: Tensor) -> Tensor:
        """The head reads the first token alone, so the block is computed for that one."""
        block = self.block
        attention = block.attention
        hidden = self.cut(features)
        query = attention.q_lin(hidden[:, 0]).unflatten(1, (attention.n_heads, -1))
        keys, values = (each.weight.unflatten(0, query.shape[1:]) for each in (attention.k_lin, attention.v_lin))
        scores = torch.einsum("bhd,hdc->bhc", query, keys) @ hidden.mT / query.shape[-1] ** 0.5
        mixed = scores.masked_fill(attention_mask[:, None] == 0, -torch.inf).softmax(-1) @ hidden
        context = torch.einsum("bhc,hdc->bhd", mixed, values).flatten(1) + attention.v_lin.bias
        first = block.sa_layer_norm(attention.out_lin(context) + hidden[:, 0])
        return self.head(block.output_layer_norm(block.ffn(first[:, None])[:, 0] + first))


@torch.no_grad()
def distilbert(folder: Path) -> Case:
    """DistilBERT on the sentences of SST-2 that have up to 20 tokens, cut before its last block."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForSequenceClassification.from_pretrained(name).eval()
    lines = (line for file in sorted(folder.glob("*.tsv")) for line in file.read_text("utf-8").splitlines())
    texts = sorted({line.split("\t")[0] for line in lines})
    short = [text for text, ids in zip(texts, tokenizer(texts).input_ids, strict=True) if len(ids) <= 20][:3000]
    tokens = tokenizer(short, padding=True, return_tensors="pt")
    mask = tokens.attention_mask
    tail = BertTail(model)
    expected = model(tokens.input_ids[:8], mask[:8]).logits
    del model.distilbert.transformer.layer[-1]
    batches = zip(tokens.input_ids.split(50), mask.split(50), strict=True)
    features = torch.cat([model.distilbert(*batch).last_hidden_state for batch in batches])
    torch.testing.assert_close(tail(features[:8], mask[:8]), expected, atol=1e-3, rtol=1e-3)
    inputs = {"features": features, "attention_mask": mask}
    return Case("DistilBERT", tail, inputs, "classification", (40, 96), (32, 256, 2000), 1000, 32, 80)


def poses(path: Path) -> Case:
    """The network of ``benchmarks.pose_cut`` on a subject that it was not trained on."""
    from benchmarks.pose_cut import CUT, trained_network
    from torch_gibq.recipes.data import load_poses

    task = load_poses(path)
    torch.manual_seed(0)
    network = trained_network(task)
    inputs = {"features": network[:CUT](task.test.x).detach()}
    tail = Tail(network[CUT:])
    return Case("Pose network", tail, inputs, "mse", (24, 48), (32, 256, 2000), 4000, 128, 300, inserts_anew=True)


@torch.no_grad()
def measure(case: Case, model: nn.Module, batches: list[dict[str, Tensor]]) -> tuple[float, float]:
    """Return the loss against the original's outputs, and the mean bits of real packets."""
    sender, receiver = gibq.split(model)
    packets = [sender(**batch) for batch in batches]
    output = torch.cat([*map(receiver, packets)])
    original = torch.cat([case.tail(**batch) for batch in batches])
    if case.task == "mse":
        loss = nn.functional.mse_loss(output, original)
    else:
        loss = nn.functional.kl_div(
            output.log_softmax(1), original.log_softmax(1), reduction="batchmean", log_target=True
        )
    return float(loss), 8 * statistics.fmean(len(packet) for part in packets for packet in part)


def trials(case: Case, budget: int, size: int) -> Iterator[tuple[float, float, float]]:
    """Yield, for each seed, the loss after tuning over that before, and the bits over the budget before and after."""

    def batches(samples: Tensor, batch_size: int) -> list[dict[str, Tensor]]:
        return [{name: tensor[part] for name, tensor in case.inputs.items()} for part in samples.split(batch_size)]

    for seed in SEEDS:
        torch.manual_seed(seed)
        if seed == SEEDS[0] or case.inserts_anew:
            order = torch.randperm(len(case.inputs["features"]))
            new = batches(order[-case.new_samples :], 100)
            data = batches(order[:size], case.batch_size)
            inserted = gibq.insert(copy.deepcopy(case.tail), "cut", data, budget, case.task, progress=False)
            loss_before, bits_before = measure(case, inserted, new)
        model = copy.deepcopy(inserted)
        data = batches(order[torch.randperm(size)], case.batch_size)
        gibq.finetune(model, data, steps=case.steps, progress=False)
        loss, bits = measure(case, model, new)
        yield loss / loss_before, bits_before / budget, bits / budget


def rows(case: Case) -> Iterator[list[str]]:
    for budget, size in itertools.product(case.budgets, case.sizes):
        columns = zip(*trials(case, budget, size), strict=True)
        cells = (", ".join(f"{ratio - 1:+.1%}" for ratio in column) for column in columns)
        yield [case.name, str(budget), f"{size:,}", *cells]


def main() -> None:
    cases: dict[str, Callable[[Path], Case]] = {"images": resnet, "sst2": distilbert, "poses": poses}
    parser = argparse.ArgumentParser(description=__doc__)
    for name in cases:
        parser.add_argument(f"--{name}", type=Path)
    paths = vars(parser.parse_args())
    torch.set_flush_denormal(True)  # Tiny weights and gradients would slow it several times.
    warnings.simplefilter("ignore", gibq.FitWarning)
    table = (row for name, case in cases.items() if paths[name] for row in rows(case(paths[name])))
    header = ("Model", "Bits", "Samples", "Change in loss", "Bits over the budget, before", "After")
    print_table("Fine-tuning, by seed", header, table)


if __name__ == "__main__":
    main()
