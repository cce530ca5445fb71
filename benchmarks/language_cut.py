"""Language models cut in the middle, on WikiText-2: ``python -m benchmarks.language_cut WIKITEXT``."""

import argparse
import copy
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import torch_gibq as gibq
from benchmarks.texts import token_rows
from benchmarks.timing import print_table

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CUT = "model.layers.14"
LENGTH = 512
TEST_TEXTS = 16
CALIBRATION_LENGTH = 256
CALIBRATION_TEXTS = 96
BUDGET = 0.965
"""In bits a value. The rest of one bit is left for each streamed packet's number, checksum and ending."""
PROMPT = 64
NEW_TOKENS = 64
PARTS = ("stream", "time", "little")


def losses(model: Any, texts: Tensor) -> Tensor:
    """Return the loss of each token after the first, (texts, tokens - 1)."""
    return torch.stack([cross_entropy(model(ids[None]).logits[0, :-1], ids[1:], reduction="none") for ids in texts])


def integer_row(model: Any, texts: Tensor, bits: int) -> tuple[str, ...]:
    """Each token is rounded under a float16 scale of its own."""

    def rounded(layer: Any, args: Any, hidden: Tensor) -> Tensor:
        scale = (hidden.abs().amax(-1, keepdim=True) / (2 ** (bits - 1) - 1)).half().float()
        return (hidden / scale).round() * scale

    with model.get_submodule(CUT).register_forward_hook(rounded):
        perplexity = losses(model, texts).mean().exp()
    return f"int{bits}", f"{model.config.hidden_size * bits // 8 + 2} (nominal)", f"{perplexity:.2f}"


def show_stream(plain: Any, model: Any, texts: Tensor) -> None:
    sender, receiver = gibq.split(model)
    up = sender.stream()
    down = receiver.stream()
    sizes = []
    streamed = []
    for token, following in zip(texts.T[:-1], texts.T[1:], strict=True):
        sizes.append(statistics.mean(map(len, packets := up(input_ids=token[:, None]))))
        streamed.append(cross_entropy(down(packets).logits[:, 0], following))
    width = plain.config.hidden_size
    rows = [("Uncut, float32", 4 * width, f"{losses(plain, texts).mean().exp():.2f}")]
    rows += [integer_row(plain, texts, bits) for bits in (8, 4)]
    rows.append(("Streamed packets", f"{statistics.mean(sizes):.1f}", f"{torch.stack(streamed).mean().exp():.2f}"))
    print_table(f"One bit a value is {width // 8} bytes", ("What crosses", "Bytes a token", "Perplexity"), rows)
    quarters = (statistics.mean(sizes[start : start + LENGTH // 4]) for start in range(0, LENGTH, LENGTH // 4))
    print("\nBytes a token in each quarter of the texts:", *(f"{size:.1f}" for size in quarters))

    prompts = texts[:4, None, :PROMPT]
    options = {"max_new_tokens": NEW_TOKENS, "do_sample": False}
    same = [torch.equal(gibq.generate(sender, receiver, p, **options), model.generate(p, **options)) for p in prompts]
    print(f"{sum(same)} of {len(same)} greedy texts of {NEW_TOKENS} tokens equal the unsplit inserted model's.")


def show_time(plain: Any, model: Any, text: Tensor) -> None:
    sender, receiver = gibq.split(model)
    up = sender.stream()
    down = receiver.stream()
    cache = DynamicCache(config=plain.config)
    steps: dict[str, Callable[[Tensor], Any]] = {
        "plain": lambda ids: plain(ids, past_key_values=cache, use_cache=True),
        "split": lambda ids: down(up(input_ids=ids)),
    }
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for ids in text[None].split([PROMPT, *[1] * (len(text) - PROMPT)], 1):
        for name, step in steps.items():
            start = time.perf_counter()
            step(ids)
            seconds[name].append(time.perf_counter() - start)
    own, ours = (statistics.median(times) for times in seconds.values())
    print(f"\nA token takes {1e3 * ours:.1f} ms through both halves, {ours / own:.2f} times the plain model's time.")


def little_data_rows(folder: Path) -> Iterator[tuple[object, ...]]:
    """distilgpt2 at two bits a value, calibrated on texts of 64 tokens."""
    name = "distilbert/distilgpt2"
    tokenizer = AutoTokenizer.from_pretrained(name)
    plain = AutoModelForCausalLM.from_pretrained(name).eval()
    texts = token_rows(tokenizer, folder / "test.txt", 8, LENGTH)

    def figures(model: Any) -> Iterator[str]:
        return (f"{part.mean().exp():.1f}" for loss in [losses(model, texts)] for part in (loss[:, :63], loss[:, 255:]))

    yield "Uncut", "", *figures(plain), ""
    for count in (4, 16, 64):
        data = [{"input_ids": ids} for ids in token_rows(tokenizer, folder / "valid.txt", count, 64).split(4)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = gibq.insert(copy.deepcopy(plain), "transformer.h.2", data, 2 * 64 * 768, progress=False)
        packets = gibq.split(model)[0](input_ids=texts)
        is_warned = any(each.category is gibq.FitWarning for each in caught)
        yield 64 * count, f"{8 * sum(map(len, packets)) / texts.numel() / 768:.2f}", *figures(model), is_warned


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wikitext", type=Path, help="the folder of WikiText-2")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--saved", type=Path, help="keeps the inserted model between runs")
    arguments = parser.parse_args()
    if "little" in arguments.only:
        header = ("Calibration tokens", "Bits a value", "Perplexity to position 63", "From position 256", "Warned")
        print_table("distilgpt2 from little data", header, little_data_rows(arguments.wikitext))
    if arguments.only == ["little"]:
        return
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    plain = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32).eval()
    model = copy.deepcopy(plain)
    texts = token_rows(tokenizer, arguments.wikitext / "test.txt", TEST_TEXTS, LENGTH)
    if arguments.saved and arguments.saved.exists():
        gibq.load(model, arguments.saved)
    else:
        calibration = token_rows(tokenizer, arguments.wikitext / "valid.txt", CALIBRATION_TEXTS, CALIBRATION_LENGTH)
        bits = BUDGET * CALIBRATION_LENGTH * plain.config.hidden_size
        gibq.insert(
            model, CUT, {"input_ids": calibration}, bits, quantizer="trellis", states=256, probes=2, progress=False
        )
        gibq.finetune(
            model, [{"input_ids": ids} for ids in calibration.split(1)], steps=len(calibration), progress=False
        )
        if arguments.saved:
            gibq.save(model, arguments.saved)
    if "stream" in arguments.only:
        show_stream(plain, model, texts)
    if "time" in arguments.only:
        show_time(plain, model, texts[0])


if __name__ == "__main__":
    main()
