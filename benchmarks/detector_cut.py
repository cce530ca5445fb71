"""DETR cut after its encoder, from few images: ``python -m benchmarks.detector_cut FOLDER``.

The images are those of ``benchmarks.resnet_cut``. They keep their shapes, at 400 pixels on the shorter side.
"""

import argparse
import copy
import statistics
import warnings
from pathlib import Path

import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModelForObjectDetection

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.running.tasks.detection import Detection

MODEL = "facebook/detr-resnet-50"
BYTES = 1024
COUNTS = (8, 48)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.JPEG"))
    processor = AutoImageProcessor.from_pretrained(MODEL, size={"shortest_edge": 400, "longest_edge": 666})
    plain = AutoModelForObjectDetection.from_pretrained(MODEL).eval()

    def batches(chosen: list[Path]) -> list[dict[str, torch.Tensor]]:
        return [dict(processor(Image.open(path).convert("RGB"), return_tensors="pt")) for path in chosen]

    test = batches(paths[1::20])
    originals = [plain(**batch) for batch in test]

    def row(count: int) -> tuple[object, ...]:
        data = batches(paths[:: 2 * (len(paths) // 2 // count)][:count])
        model = copy.deepcopy(plain)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gibq.insert(model, "model.encoder", data, 8 * BYTES, "detection", quantizer="trellis", progress=False)
        sender, receiver = gibq.split(model)
        packets = [sender(**batch) for batch in test]
        overlap = statistics.mean(map(float, map(Detection().quality, map(receiver, packets), originals)))
        is_warned = any(each.category is gibq.FitWarning for each in caught)
        return count, f"{statistics.mean(len(packet) for [packet] in packets):.0f}", f"{overlap:.3f}", is_warned

    header = ("Calibration images", "Bytes", "Overlap", "Warned")
    print_table(f"A budget of {BYTES} bytes, on {len(test)} other images", header, map(row, COUNTS))


if __name__ == "__main__":
    main()
