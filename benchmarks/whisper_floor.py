"""Why Whisper's words change at any rate: ``python -m benchmarks.whisper_floor FOLDER``.

The model, the speech and the insertion are those of ``benchmarks.speech_cut``. Beside the packets, the uncut model gets
faint noise on its encoder's output.
"""

import argparse
import copy
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoProcessor, WhisperForConditionalGeneration
from transformers.modeling_outputs import BaseModelOutput

import torch_gibq as gibq
from benchmarks.speech_cut import OPTIONS, RATE, edit_distance, held_out, windows, words
from benchmarks.timing import print_table
from torch_gibq.surgery.inserting.attachment import require_bottleneck
from torch_gibq.surgery.tracing.taps import Found

NAME = "openai/whisper-tiny"
SECONDS = 30
BYTES_PER_SECOND = (1600, 3200)
NOISE = 0.03
PROMPT_TOKENS = 4


@torch.no_grad()
def rows(folder: Path) -> Iterator[list[str]]:
    processor = AutoProcessor.from_pretrained(NAME)
    plain = WhisperForConditionalGeneration.from_pretrained(NAME)
    features = processor([*windows(folder, SECONDS)], sampling_rate=RATE, return_tensors="pt").input_features
    train, test = (part.split(1) for part in held_out(features))

    def transcribed(hidden: Tensor) -> Tensor:
        options: dict[str, Any] = {"encoder_outputs": BaseModelOutput(hidden), "return_dict_in_generate": True}
        return plain.generate(**options, **OPTIONS).sequences

    def predictions(hidden: Tensor, tokens: Tensor) -> Tensor:
        logits = plain(encoder_outputs=(hidden,), decoder_input_ids=tokens[:, :-1]).logits
        return logits[0, PROMPT_TOKENS - 1 :].log_softmax(-1)

    def as_words(tokens: Tensor) -> list[str]:
        return words(processor.batch_decode(tokens, skip_special_tokens=True))[0]

    def encoded(window: Tensor) -> Tensor:
        return plain.model.encoder(window).last_hidden_state

    clean = list(map(encoded, test))
    texts = list(map(transcribed, clean))
    expected = torch.cat(list(map(predictions, clean, texts)))

    def row(name: str, receive: Callable[[Tensor], Tensor]) -> list[str]:
        received = list(map(receive, clean))
        predicted = torch.cat(list(map(predictions, received, texts)))
        pairs = [(as_words(text), as_words(transcribed(hidden))) for text, hidden in zip(texts, received, strict=True)]
        changes = sorted((edit_distance(*pair) for pair in pairs), reverse=True)
        return [
            name,
            f"{(expected.exp() * (expected - predicted)).sum(1).mean():.4f}",
            f"{(expected.argmax(1) != predicted.argmax(1)).float().mean():.1%}",
            f"{sum(changes) / sum(len(original) for original, _ in pairs):.1%}",
            " ".join(map(str, changes)),
            f"{sum(len(new) - len(original) for original, new in pairs):+}",
        ]

    torch.manual_seed(0)
    yield row(
        f"Uncut, with {NOISE:.0%} of noise", lambda hidden: hidden + NOISE * hidden.std() * torch.randn_like(hidden)
    )
    data = [{"input_features": window, "decoder_input_ids": transcribed(encoded(window))[:, :-1]} for window in train]
    options = {"quantizer": "trellis", "cap": True, "probes": 2, "progress": False}
    model = gibq.insert(copy.deepcopy(plain), "model.encoder", data, 8 * SECONDS * BYTES_PER_SECOND[-1], **options)
    for rate in BYTES_PER_SECOND:
        yield row(f"{rate:,} bytes a second", functools.partial(through, require_bottleneck(model), SECONDS * rate))


def through(bottleneck: Any, max_bytes: int, hidden: Tensor) -> Tensor:
    """Return what the receiver's decoder gets from a real packet."""
    positions = bottleneck.positions({}, [Found(hidden)])
    return bottleneck.decompress(bottleneck.compress([hidden], positions, max_bytes), positions)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    header = ("What the decoder gets", "KL a token", "Next tokens changed", "Words changed", "By window", "Words added")
    print_table(NAME, header, rows(parser.parse_args().folder))


if __name__ == "__main__":
    main()
