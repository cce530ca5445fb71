"""Transformer classifiers cut in the middle: ``python -m benchmarks.transformer_cut --sst2 FOLDER --images FOLDER``.

The folder of SST-2 holds ``train.tsv`` and ``dev.tsv``, each line of which starts with a sentence. The images are
those of ``benchmarks.resnet_cut``.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import kl_div
from transformers import (
    AutoImageProcessor,
    AutoModelForImageClassification,
    AutoModelForSequenceClassification,
    AutoTokenizer,
)

import torch_gibq as gibq
from benchmarks.timing import print_table

Batches = list[dict[str, Tensor]]


def middle_block(model: Any) -> str:
    name, blocks = next(each for each in model.named_modules() if isinstance(each[1], torch.nn.ModuleList))
    return f"{name}.{len(blocks) // 2 - 1}"


def show(model: Any, train: Batches, test: Batches, sizes: Sequence[int]) -> None:
    def divergence(output: Any, original: Tensor) -> Tensor:
        return kl_div(output.logits.log_softmax(1), original.log_softmax(1), reduction="batchmean", log_target=True)

    with torch.no_grad():
        labelled = [(batch, model(**batch).logits) for batch in test]
    bits = [8 * size for size in sizes]
    cut = middle_block(model)
    result = gibq.sweep(model, cut, bits, train, labelled, quantizer="trellis", quality=divergence, progress=False)
    rows = ((f"{point.packet_bytes:.1f}", f"{point.quality:.4f}") for point in result.points)
    print_table(f"{model.name_or_path} after {cut}", ("Bytes", "KL from the original (nats)"), rows)


def show_sentences(folder: Path) -> None:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = AutoTokenizer.from_pretrained(name)

    def batches(file: str) -> Batches:
        texts = [line.split("\t")[0] for line in (folder / file).read_text("utf-8").splitlines()[:872]]
        options = {"padding": True, "return_tensors": "pt", "return_token_type_ids": False}
        return [dict(tokenizer(texts[start : start + 8], **options)) for start in range(0, len(texts), 8)]

    model = AutoModelForSequenceClassification.from_pretrained(name)
    show(model, batches("train.tsv"), batches("dev.tsv"), (16, 32, 64, 128, 256, 512))


def show_images(folder: Path) -> None:
    name = "google/vit-base-patch16-224"
    paths = sorted(folder.glob("*.JPEG"))
    processor = AutoImageProcessor.from_pretrained(name)

    def batches(chosen: Sequence[Path]) -> Batches:
        pixels = processor([Image.open(path).convert("RGB") for path in chosen], return_tensors="pt").pixel_values
        return [{"pixel_values": batch} for batch in pixels.split(4)]

    model = AutoModelForImageClassification.from_pretrained(name)
    show(model, batches(paths[::10]), batches(paths[5::10]), (512, 1024, 2048))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sst2", type=Path)
    parser.add_argument("--images", type=Path)
    arguments = parser.parse_args()
    if arguments.sst2:
        show_sentences(arguments.sst2)
    if arguments.images:
        show_images(arguments.images)


if __name__ == "__main__":
    main()
