"""Speech recognisers cut in two, on recorded speech: ``python -m benchmarks.speech_cut FOLDER``.

The folder's WAV files of 16 bits are joined into windows of equal length. Every third window is held out.
"""

import argparse
import copy
import re
import wave
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import resample_poly
from transformers import AutoProcessor, Wav2Vec2ForCTC, WhisperForConditionalGeneration

import torch_gibq as gibq
from benchmarks.timing import print_table

RATE = 16_000
BYTES_PER_SECOND = (200, 400, 800, 1600, 3200)
OPTIONS = {"language": "en", "task": "transcribe", "max_new_tokens": 128}


def windows(folder: Path, seconds: int) -> Iterator[np.ndarray]:
    waiting = np.zeros(0)
    for path in sorted(folder.glob("*.wav")):
        with wave.open(str(path)) as file:
            samples = np.frombuffer(file.readframes(file.getnframes()), "<i2")[:: file.getnchannels()] / 2**15
            waiting = np.concatenate([waiting, resample_poly(samples, RATE, file.getframerate())])
        while len(waiting) >= RATE * seconds:
            window, waiting = np.split(waiting, [RATE * seconds])
            yield window


def edit_distance(first: list[str], second: list[str]) -> int:
    costs = list(range(len(second) + 1))
    for row, word in enumerate(first, 1):
        above = costs
        costs = [row]
        for column, other in enumerate(second):
            costs.append(min(above[column] + (word != other), above[column + 1] + 1, costs[-1] + 1))
    return costs[-1]


def held_out(inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return inputs[torch.arange(len(inputs)) % 3 > 0], inputs[::3]


def words(texts: list[str]) -> list[list[str]]:
    return [re.findall(r"[\w']+", text.lower()) for text in texts]


def show(plain: Any, after: str, data: Any, test: Any, seconds: int, texts: Callable[[Any, Any], list[str]]) -> None:
    """``texts(model, inputs)`` transcribes with the plain model, or with the receiver."""
    options = {"quantizer": "trellis", "cap": True, "probes": 2, "progress": False}
    model = gibq.insert(copy.deepcopy(plain), after, data, 8 * seconds * BYTES_PER_SECOND[-1], **options)
    sender, receiver = gibq.split(model)
    expected = words(texts(plain, test))

    def row(rate: int) -> tuple[str, str]:
        packets = sender(test, max_bytes=seconds * rate)
        changed = sum(map(edit_distance, expected, words(texts(receiver, packets))))
        return f"{sum(map(len, packets)) / len(packets) / seconds:.0f}", f"{changed / sum(map(len, expected)):.1%}"

    title = f"{plain.name_or_path}: {sum(map(len, expected))} words in {len(test)} windows, calibrated on {len(data)}"
    print_table(title, ("Bytes a second", "Words changed"), map(row, BYTES_PER_SECOND))


def show_whisper(folder: Path, name: str = "openai/whisper-tiny", seconds: int = 30) -> None:
    processor = AutoProcessor.from_pretrained(name)
    plain = WhisperForConditionalGeneration.from_pretrained(name)
    train, test = held_out(
        processor([*windows(folder, seconds)], sampling_rate=RATE, return_tensors="pt").input_features
    )

    def transcribed(batch: torch.Tensor) -> dict[str, torch.Tensor]:
        tokens = plain.generate(batch, return_dict_in_generate=True, **OPTIONS).sequences
        return {"input_features": batch, "decoder_input_ids": tokens[:, :-1]}

    def texts(model: Any, inputs: Any) -> list[str]:
        return processor.batch_decode(model.generate(inputs, **OPTIONS), skip_special_tokens=True)

    show(plain, "model.encoder", [*map(transcribed, train.split(1))], test, seconds, texts)


def show_wav2vec2(folder: Path, name: str = "facebook/wav2vec2-base-960h", seconds: int = 5) -> None:
    processor = AutoProcessor.from_pretrained(name)
    plain = Wav2Vec2ForCTC.from_pretrained(name)
    audio = [*windows(folder, seconds)][::5]
    train, test = held_out(processor(audio, sampling_rate=RATE, return_tensors="pt").input_values)

    def texts(model: Any, inputs: Any) -> list[str]:
        return processor.batch_decode(model(inputs).logits.argmax(-1))

    show(plain, "wav2vec2.encoder.layers.5", train.split(1), test, seconds, texts)


@torch.no_grad()
def main() -> None:
    models = {"whisper": show_whisper, "wav2vec2": show_wav2vec2}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(models), default=list(models))
    arguments = parser.parse_args()
    for name in arguments.only:
        models[name](arguments.folder)


if __name__ == "__main__":
    main()
