"""Each kind of model in docs/models.md splits, and a receiver from its own file gives the whole model's output."""

import sys
from pathlib import Path

import pytest
import torch
from language_models import build, sources, tokens
from networks import UNet, images
from support import run_python
from surgery.test_detectors import detector, photos
from surgery.test_recurrent import Recurrent, batch

import torch_gibq as gibq
from torch_gibq.running.outputs import tensors_within

torchvision = pytest.importorskip("torchvision")
transformers = pytest.importorskip("transformers")


def segmenter():
    layers = torchvision.models.mobilenet_v3_small().features[:6]
    backbone = torchvision.models._utils.IntermediateLayerGetter(layers, {"2": "low", "5": "high"})
    model = torchvision.models.segmentation.LRASPP(backbone, 24, 40, 3)
    for module in model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0  # Untrained statistics would let the signal die out.
    model(images(8, 64, 64))
    return model


def detr():
    backbone = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=[1, 1], out_indices=[2])
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    sides = {f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()}
    config = transformers.DetrConfig(backbone_config=backbone, d_model=16, num_queries=5, init_std=0.3, **sides)
    return transformers.DetrForObjectDetection(config)


def wav2vec2():
    front = {"conv_dim": (8, 8), "conv_stride": (5, 4), "conv_kernel": (10, 4), "num_conv_pos_embedding_groups": 2}
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
    return transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**front, **sizes, initializer_range=0.3))


def spoken(count):
    return {**sources("whisper", count), "decoder_input_ids": tokens(count)["input_ids"]}


CASES = {
    "unet": (UNet, "mid", lambda n: {"x": images(n)}, {"task": "mse", "skips": True}),
    "lraspp": (segmenter, "backbone", lambda n: {"input": images(n, 64, 64)}, {"skips": True}),
    "faster": (detector, "backbone", lambda n: {"images": photos(n)}, {"task": "detection", "skips": True}),
    "detr": (detr, "model.encoder", lambda n: {"pixel_values": images(n, 32, 48)}, {"task": "detection"}),
    "whisper": (lambda: build("whisper"), "model.encoder", spoken, {}),
    "wav2vec2": (wav2vec2, "wav2vec2.encoder.layers.0", lambda n: {"input_values": torch.randn(n, 100 * n)}, {}),
    "gpt2": (lambda: build("gpt2"), "transformer.h.1", tokens, {}),
    "llama": (lambda: build("llama"), "model.layers.1", tokens, {}),
    "lstm": (lambda: Recurrent("all"), "lstm", lambda n: batch("packed", n), {"task": "mse", "skips": True}),
}


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")
def test_a_receiver_from_its_file_gives_the_output_of_the_whole_model(tmp_path):
    sent, expected = {}, {}
    for name, (fresh, after, make, options) in CASES.items():
        model, inputs = gibq.insert(fresh().eval(), after, make(16), 1024, **options), make(3)
        expected[name] = next(tensors_within(model(**inputs)))
        sender, receiver = gibq.split(model)
        own = {key: inputs.pop(key) for key in list(inputs) if "decoder" in key}
        sent[name] = [packet.hex() for packet in sender(**inputs)], own
        gibq.save(receiver, tmp_path / name)
    torch.save(sent, tmp_path / "sent")
    run_python(__file__, tmp_path)
    assert all(output.std() > 1e-3 for output in expected.values())
    torch.testing.assert_close(torch.load(tmp_path / "outputs", weights_only=True), expected, atol=2e-4, rtol=1e-4)


if __name__ == "__main__":
    folder, outputs = Path(sys.argv[1]), {}
    for name, (packets, own) in torch.load(folder / "sent", weights_only=True).items():
        receiver = gibq.load(CASES[name][0](), folder / name)
        outputs[name] = next(tensors_within(receiver(list(map(bytes.fromhex, packets)), **own)))
    torch.save(outputs, folder / "outputs")
