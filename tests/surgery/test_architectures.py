"""insert, split, save and load on real architectures, with the receiver in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_gibq as gibq

torchvision = pytest.importorskip("torchvision")
transformers = pytest.importorskip("transformers")

SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
VIT = {"image_size": 32, "patch_size": 8, "num_layers": 3, "num_heads": 2, "hidden_dim": 32, "mlp_dim": 64}
CUTS = {
    "resnet": "layer3",
    "mobilenet": "features.6",
    "vit": "encoder.layers.encoder_layer_1",
    "distilbert": "distilbert.transformer.layer.2",
}


def build(name):
    if name == "distilbert":
        return transformers.AutoModelForSequenceClassification.from_config(
            transformers.AutoConfig.from_pretrained(SST2)
        )
    if name == "vit":
        model = torchvision.models.VisionTransformer(**VIT, num_classes=10)
        torch.nn.init.normal_(model.heads.head.weight)  # It starts at zero.
        return model
    return {"resnet": torchvision.models.resnet18, "mobilenet": torchvision.models.mobilenet_v3_small}[name](
        num_classes=10
    )


def reviews(subjects):
    praise = ["wonderful", "a joy from start to finish", "clever, warm and very funny", "the best thing this year"]
    blame = ["awful", "a dull and tiresome mess", "not worth the ticket", "painfully slow, and far too long"]
    return [f"{subject} is {verdict}." for subject in subjects for verdict in praise + blame]


def vision_case(name):
    model, side = build(name), 32 if name == "vit" else 64
    for module in model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0  # Untrained statistics would let the signal die out.
    model(torch.randn(16, 3, side, side))
    gibq.insert(model.eval(), CUTS[name], torch.randn(32, 3, side, side).split(16), 1024)
    batches = [torch.randn(3, 3, side, side)] + ([] if name == "vit" else [torch.randn(2, 3, 96, 48)])
    return model, [({"x": x}, None) for x in batches]


def text_case():
    tokenizer = transformers.AutoTokenizer.from_pretrained(SST2)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(SST2)
    subjects = ["The film", "Her new book", "This sequel", "The whole second act", "It", "The acting", "His debut"]
    data = [tokenizer(reviews([subject]), padding=True, return_tensors="pt") for subject in subjects]
    gibq.insert(model, CUTS["distilbert"], data, 2048)
    held_out = [reviews(["The show"]), reviews(["As everyone who saw it last week will tell you, the play"])]
    return model, [(tokenizer(text, padding=True, return_tensors="pt"), [1] * 4 + [0] * 4) for text in held_out]


def logits(output):
    return getattr(output, "logits", output)


@pytest.mark.slow
def test_a_receiver_in_a_new_process_gives_the_output_of_the_whole_model(tmp_path):
    expected = {}
    for name in CUTS:
        model, batches = text_case() if name == "distilbert" else vision_case(name)
        sender, receiver = gibq.split(model)
        size = sum(weight.numel() for weight in model.parameters())
        assert sum(weight.numel() for half in (sender, receiver) for weight in half.model.parameters()) < size
        with torch.no_grad():
            outputs = [logits(model(**batch)) for batch, _ in batches]
        for output, (_, labels) in zip(outputs, batches, strict=True):
            assert labels is None or output.argmax(1).tolist() == labels
        expected[name] = torch.cat(outputs)
        gibq.save(model, tmp_path / f"{name}.safetensors")
        (tmp_path / f"{name}.hex").write_text(
            "\n".join(packet.hex() for batch, _ in batches for packet in sender(**batch))
        )

    subprocess.run([sys.executable, __file__, tmp_path], check=True, timeout=600)
    for name, output in expected.items():
        assert output.std(0).min() > 1e-3
        torch.testing.assert_close(torch.load(tmp_path / f"{name}.pt", weights_only=True), output, atol=1e-4, rtol=1e-4)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in CUTS:
        _, receiver = gibq.split(gibq.load(build(name), folder / f"{name}.safetensors"))
        packets = list(map(bytes.fromhex, (folder / f"{name}.hex").read_text().split("\n")))
        torch.save(logits(receiver(packets)), folder / f"{name}.pt")
