"""Small audio codecs of transformers, with random weights and codebooks."""

import torch
import transformers

_ENCODEC = {"hidden_size": 8, "num_filters": 4, "upsampling_ratios": [4, 2], "num_lstm_layers": 1, "codebook_size": 16}
_ENCODEC |= {"sampling_rate": 800, "target_bandwidths": [1.0, 2.0]}
_STEREO = {"audio_channels": 2, "normalize": True, "chunk_length_s": 0.25, "overlap": 0.1, "use_causal_conv": False}
_DAC = {"encoder_hidden_size": 4, "decoder_hidden_size": 16, "downsampling_ratios": [2, 5], "n_codebooks": 3}
_DAC |= {"codebook_size": 16, "codebook_dim": 2, "sampling_rate": 800}
_MIMI = {"hidden_size": 16, "num_filters": 4, "upsampling_ratios": [4, 2], "sampling_rate": 800, "codebook_size": 16}
_MIMI |= {"codebook_dim": 8, "vector_quantization_hidden_dimension": 8, "num_quantizers": 4, "upsample_groups": 16}
_MIMI |= {"num_hidden_layers": 1, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 2}
MODELS = {
    "encodec": lambda: transformers.EncodecModel(transformers.EncodecConfig(**_ENCODEC)),
    "encodec in chunks": lambda: transformers.EncodecModel(transformers.EncodecConfig(**_ENCODEC, **_STEREO)),
    "dac": lambda: transformers.DacModel(transformers.DacConfig(**_DAC)),
    "mimi": lambda: transformers.MimiModel(transformers.MimiConfig(**_MIMI)),
}


@torch.no_grad()
def lively(name, seed=0):
    """The usual start gives nearly constant outputs, and codebooks of zeros."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = MODELS[name]().eval()
        for key, tensor in model.state_dict().items():
            if key.endswith((".embed", ".embed_sum", "codebook.weight")):
                tensor.normal_(0, 0.3)
            elif key.endswith(".bias"):
                tensor.mul_(0.05)
            elif key.endswith(".weight") and tensor.dim() == 3:
                tensor.normal_(0, tensor[0].numel() ** -0.5)
    return model


def clips(model, count, length, seed=0):
    channels = getattr(model.config, "audio_channels", 1)
    noise = torch.randn(count, channels, length, generator=torch.Generator().manual_seed(seed))
    return 0.3 * noise * (0.1 + torch.arange(length) % 720 / 800)
