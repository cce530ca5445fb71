"""whisper-tiny cut after its encoder, on recorded speech: ``python -m benchmarks.speech_cut FOLDER``.

The folder's WAV files of 16 bits are joined into windows of 30 seconds. Every third window is held out.
"""

import argparse
import copy
import re
import wave
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.signal import resample_poly
from transformers import WhisperForConditionalGeneration, WhisperProcessor

import torch_gibq as gibq
from benchmarks.timing import print_table

MODEL, RATE, SECONDS = "openai/whisper-tiny", 16_000, 30
BYTES_PER_SECOND = (200, 400, 800, 1600, 3200)
OPTIONS = {"language": "en", "task": "transcribe", "max_new_tokens": 128}


def windows(folder: Path) -> Iterator[np.ndarray]:
    waiting = np.zeros(0)
    for path in sorted(folder.glob("*.wav")):
        with wave.open(str(path)) as file:
            samples = np.frombuffer(file.readframes(file.getnframes()), "<i2")[:: file.getnchannels()] / 2**15
            waiting = np.concatenate([waiting, resample_poly(samples, RATE, file.getframerate())])
        while len(waiting) >= RATE * SECONDS:
            window, waiting = np.split(waiting, [RATE * SECONDS])
            yield window


def edit_distance(first: list[str], second: list[str]) -> int:
    costs = list(range(len(second) + 1))
    for row, word in enumerate(first, 1):
        above, costs = costs, [row]
        for column, other in enumerate(second):
            costs.append(min(above[column] + (word != other), above[column + 1] + 1, costs[-1] + 1))
    return costs[-1]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    processor, plain = WhisperProcessor.from_pretrained(MODEL), WhisperForConditionalGeneration.from_pretrained(MODEL)
    audio = list(windows(parser.parse_args().folder))
    features = processor(audio, sampling_rate=RATE, return_tensors="pt").input_features
    test, train = features[::3], features[torch.arange(len(features)) % 3 > 0]

    def words(tokens: torch.Tensor) -> list[list[str]]:
        return [
            re.findall(r"[\w']+", text.lower()) for text in processor.batch_decode(tokens, skip_special_tokens=True)
        ]

    def transcribed(batch: torch.Tensor) -> dict[str, torch.Tensor]:
        tokens = plain.generate(batch, return_dict_in_generate=True, **OPTIONS).sequences
        return {"input_features": batch, "decoder_input_ids": tokens[:, :-1]}

    data, bits = list(map(transcribed, train.split(1))), 8 * SECONDS * BYTES_PER_SECOND[-1]
    options = {"quantizer": "trellis", "cap": True, "probes": 2, "progress": False}
    model = gibq.insert(copy.deepcopy(plain), "model.encoder", data, bits, **options)
    (sender, receiver), expected = gibq.split(model), words(plain.generate(test, **OPTIONS))

    def row(rate: int) -> tuple[str, str]:
        packets = sender(test, max_bytes=SECONDS * rate)
        changed = sum(map(edit_distance, expected, words(receiver.generate(packets, **OPTIONS))))
        return f"{sum(map(len, packets)) / len(packets) / SECONDS:.0f}", f"{changed / sum(map(len, expected)):.1%}"

    title = f"{sum(map(len, expected))} words in {len(test)} windows, calibrated on {len(train)}"
    print_table(title, ("Bytes a second", "Words changed"), map(row, BYTES_PER_SECOND))


if __name__ == "__main__":
    main()
