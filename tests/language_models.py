"""Tiny Hugging Face models with random weights, large enough that their outputs depend on their inputs."""

import torch
import transformers

TOKENS = {"vocab_size": 60, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": None}
DECODER = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "initializer_range": 0.3, **TOKENS}
GATED = {"intermediate_size": 32, "num_key_value_heads": 1, **DECODER}
WHISPER = {
    **{f"{side}_{name}": n for side in ("encoder", "decoder") for name, n in (("layers", 2), ("attention_heads", 2))},
    **{"d_model": 16, "encoder_ffn_dim": 32, "decoder_ffn_dim": 32, "num_mel_bins": 4, "max_source_positions": 10},
    **{**TOKENS, "eos_token_id": 2, "decoder_start_token_id": 1, "init_std": 0.3, "begin_suppress_tokens": None},
}
T5 = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 2, "num_heads": 2, "decoder_start_token_id": 1, **TOKENS}

MODELS = {
    "gpt2": ("GPT2LMHeadModel", DECODER, "transformer.h.1"),
    "llama": ("LlamaForCausalLM", GATED, "model.layers.1"),
    "sliding window": ("MistralForCausalLM", {"sliding_window": 4, **GATED}, "model.layers.0"),
    "at the head": ("LlamaForCausalLM", GATED, "model.norm"),
    "gpt2 classifier": ("GPT2ForSequenceClassification", DECODER, "transformer.h.1"),
    "llama classifier": ("LlamaForSequenceClassification", GATED, "model.layers.1"),
    "whisper": ("WhisperForConditionalGeneration", WHISPER, "model.encoder"),
    "t5": ("T5ForConditionalGeneration", T5, "encoder.block.0"),
}
"""For each name, the class, its configuration and the cut."""


def build(name):
    kind = getattr(transformers, MODELS[name][0])
    return kind(kind.config_class(**MODELS[name][1])).eval()


def tokens(samples, length=10, side=None):
    """Random texts, which are padded on one ``side`` if that is given."""
    ids = torch.randint(3, 60, (samples, length))
    if side is None:
        return {"input_ids": ids}
    mask = (torch.arange(length) < torch.randint(2, length + 1, (samples, 1))).long()
    mask = mask.flip(1) if side == "left" else mask
    return {"input_ids": ids * mask, "attention_mask": mask}


def sources(name, samples):
    """The sender's inputs."""
    return {"input_features": torch.randn(samples, 4, 20)} if name == "whisper" else tokens(samples, side="right")
