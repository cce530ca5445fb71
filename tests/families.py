"""Families of transformers and timm models, each with a tiny configuration and random weights."""

from collections.abc import Callable
from typing import NamedTuple

import timm
import torch
import transformers
from language_models import DECODER, GATED, T5, TOKENS, WHISPER, tokens
from torch import nn


class Family(NamedTuple):
    build: Callable[[], nn.Module]
    after: str
    inputs: Callable[[int, str], dict]
    """Given a number of samples and one of ``KINDS``, it returns the sender's inputs."""


KINDS = ("usual", "small", "large")


def from_transformers(name, settings, **more):
    kind = getattr(transformers, name)
    return lambda: kind(kind.config_class(**{**settings, **more}))


def from_timm(name, **settings):
    return lambda: timm.create_model(name, num_classes=10, **settings)


def texts(samples, kind):
    length, side = {"usual": (10, "right"), "small": (5, None), "large": (23, "left")}[kind]
    return tokens(samples, length, side)


def signals(name, *shapes):
    """The shapes are those of ``KINDS``. One stands for all."""
    by_kind = dict(zip(KINDS, shapes, strict=False))
    return lambda samples, kind: {name: torch.randn(samples, *by_kind.get(kind, shapes[0]))}


def pictures(name="x"):
    return signals(name, (3, 32, 32), (3, 32, 16), (3, 64, 96))


def sounds(name, *channels):
    return signals(name, (*channels, 640), (*channels, 333), (*channels, 1501))


def text_model(name, after, settings=GATED, **more):
    return Family(from_transformers(name, settings, **more), after, texts)


class Autoencoder(nn.Module):
    """An audio codec without its own quantizer."""

    def __init__(self, codec):
        super().__init__()
        self.encoder = getattr(codec.encoder, "encoder_seanet", codec.encoder)
        self.decoder = getattr(codec.decoder, "decoder_seanet", codec.decoder)

    def forward(self, x):
        return self.decoder(self.encoder(x))


def audio_codec(name, **settings):
    return Family(lambda: Autoencoder(from_transformers(name, settings)()), "encoder", sounds("x", 1))


def mixer():
    model = timm.models.MlpMixer(10, img_size=32, patch_size=8, num_blocks=2, embed_dim=16)
    nn.init.normal_(model.head.weight)  # It starts at zero.
    return model


LAYER = "model.layers.1"
BLOCK = "transformer.h.1"
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16, **GATED}
DYNAMIC_ROPE = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 100.0}
LONG_ROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [5.0] * 4, "rope_theta": 100.0}
BART = {
    **{name: value for name, value in WHISPER.items() if name.startswith(("encoder", "decoder", "d_", "init"))},
    **{**TOKENS, "eos_token_id": 2, "forced_eos_token_id": None},
}
SEANET = {"hidden_size": 16, "num_filters": 4, "codebook_size": 64, "upsampling_ratios": [4, 2]}

FAMILIES = {
    "GPT-2": text_model("GPT2LMHeadModel", BLOCK, DECODER),
    "OPT": text_model("OPTForCausalLM", "model.decoder.layers.1", DECODER, ffn_dim=32, init_std=0.3),
    "BioGPT": text_model("BioGptForCausalLM", "biogpt.layers.1", DECODER, intermediate_size=32),
    "GPT-J": text_model("GPTJForCausalLM", BLOCK, DECODER, rotary_dim=4),
    "GPT-NeoX": text_model("GPTNeoXForCausalLM", "gpt_neox.layers.1", DECODER, intermediate_size=32),
    "Llama": text_model("LlamaForCausalLM", LAYER),
    "Llama, dynamic RoPE": text_model(
        "LlamaForCausalLM", LAYER, max_position_embeddings=12, rope_parameters=DYNAMIC_ROPE
    ),
    "Phi-3, long RoPE": text_model(
        "Phi3ForCausalLM",
        LAYER,
        max_position_embeddings=48,
        original_max_position_embeddings=12,
        rope_parameters=LONG_ROPE,
    ),
    "RoBERTa decoder": text_model("RobertaForCausalLM", "roberta.encoder.layer.1", is_decoder=True),
    "Mistral": text_model("MistralForCausalLM", LAYER, sliding_window=4),
    "Gemma 2": text_model("Gemma2ForCausalLM", "model.layers.0", head_dim=8, sliding_window=4),
    "BLOOM": text_model("BloomForCausalLM", BLOCK, DECODER),
    "Falcon, ALiBi": text_model("FalconForCausalLM", BLOCK, DECODER, alibi=True),
    "MPT": text_model("MptForCausalLM", "transformer.blocks.1", DECODER),
    "Mixtral": text_model("MixtralForCausalLM", LAYER, num_local_experts=4),
    "Qwen3-MoE": text_model("Qwen3MoeForCausalLM", LAYER, EXPERTS),
    "Granite MoE": text_model("GraniteMoeForCausalLM", LAYER, num_local_experts=4),
    "GPT-OSS": text_model("GptOssForCausalLM", LAYER, num_local_experts=4, head_dim=8, sliding_window=4),
    "Mamba": text_model("MambaForCausalLM", "backbone.layers.1", DECODER, state_size=4),
    "Jamba": text_model(
        "JambaForCausalLM", LAYER, num_experts=4, attn_layer_period=2, attn_layer_offset=1, use_mamba_kernels=False
    ),
    "LFM2": text_model("Lfm2ForCausalLM", LAYER, layer_types=["conv", "full_attention", "conv"]),
    "BERT": text_model("BertForSequenceClassification", "bert.encoder.layer.1"),
    "RoBERTa": text_model("RobertaForTokenClassification", "roberta.encoder.layer.1"),
    "DeBERTa-v2": text_model("DebertaV2ForMaskedLM", "deberta.encoder.layer.1", relative_attention=True),
    "ModernBERT": text_model("ModernBertForMaskedLM", LAYER, local_attention=4, cls_token_id=1, sep_token_id=2),
    "T5": text_model("T5ForConditionalGeneration", "encoder.block.0", T5),
    "BART": text_model("BartForConditionalGeneration", "model.encoder", BART),
    "Switch": text_model(
        "SwitchTransformersForConditionalGeneration",
        "encoder",
        T5,
        num_decoder_layers=2,
        num_sparse_encoder_layers=1,
        num_sparse_decoder_layers=1,
        num_experts=16,
    ),
    "Whisper": Family(
        from_transformers("WhisperForConditionalGeneration", WHISPER),
        "model.encoder",
        signals("input_features", (4, 20)),
    ),
    "wav2vec2": Family(
        from_transformers(
            "Wav2Vec2ForCTC",
            GATED,
            conv_dim=(8, 8),
            conv_stride=(5, 4),
            conv_kernel=(10, 4),
            num_conv_pos_embeddings=4,
            num_conv_pos_embedding_groups=2,
        ),
        "wav2vec2.encoder.layers.1",
        sounds("input_values"),
    ),
    "EnCodec": audio_codec("EncodecModel", **SEANET, num_lstm_layers=1),
    "Mimi": audio_codec("MimiModel", **SEANET, num_hidden_layers=1, upsample_groups=16, num_quantizers=2),
    "DAC": audio_codec(
        "DacModel", encoder_hidden_size=4, decoder_hidden_size=16, downsampling_ratios=[2, 4], n_codebooks=2
    ),
    "SegFormer": Family(
        from_transformers(
            "SegformerForImageClassification",
            {"num_encoder_blocks": 2, "depths": [1, 1], "hidden_sizes": [8, 16], "num_attention_heads": [1, 2]},
            sr_ratios=[2, 1],
            initializer_range=0.3,
        ),
        "segformer.stages.0",
        pictures("pixel_values"),
    ),
    "ResNet": Family(from_timm("test_resnet"), "layer2", pictures()),
    "EfficientNet": Family(from_timm("test_efficientnet"), "blocks.2", pictures()),
    "ConvNeXt": Family(from_timm("test_convnext"), "stages.1", signals("x", (3, 32, 32), (3, 32, 48), (3, 64, 96))),
    "ViT": Family(from_timm("test_vit", img_size=32, patch_size=8, dynamic_img_size=True), "blocks.2", pictures()),
    "Swin": Family(
        from_timm(
            "swin_tiny_patch4_window7_224",
            img_size=32,
            window_size=4,
            embed_dim=8,
            depths=(2, 2),
            num_heads=(1, 2),
            strict_img_size=False,
        ),
        "layers.0",
        pictures(),
    ),
    "MLP-Mixer": Family(
        mixer,
        "blocks.0",
        signals("x", (3, 32, 32)),
    ),
}
