"""The arguments of Hugging Face's ``generate`` that the halves are known to honour. All others are refused."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

_NEUTRAL = {"guidance_scale": 1, "num_beams": 1, "encoder_repetition_penalty": 1}
"""With these values a setting does nothing. The others do nothing when they are ``None``, ``False`` or zero."""

_ALWAYS = {
    # Lengths and special tokens
    *("max_length", "max_new_tokens", "min_length", "min_new_tokens", "max_time", "stop_strings", "stopping_criteria"),
    *("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"),
    *("forced_bos_token_id", "forced_eos_token_id"),
    # The choice of a token, which reads only the logits and the tokens so far
    *("do_sample", "temperature", "top_k", "top_p", "top_h", "min_p", "typical_p", "epsilon_cutoff", "eta_cutoff"),
    *("repetition_penalty", "no_repeat_ngram_size", "exponential_decay_length_penalty", "sequence_bias"),
    *("bad_words_ids", "suppress_tokens", "begin_suppress_tokens", "renormalize_logits", "remove_invalid_values"),
    *("watermarking_config", "logits_processor", "prefix_allowed_tokens_fn"),
    # The result
    *("num_return_sequences", "return_dict_in_generate", "output_scores", "output_logits", "streamer", "tokenizer"),
    # Speed
    *("use_cache", "cache_config", "max_cache_len", "prefill_chunk_size", "compile_config", "disable_compile"),
    *("logits_to_keep", "synced_gpus"),
    # Details of searches that another setting must first turn on
    *("length_penalty", "early_stopping", "num_beam_groups", "diversity_penalty", "penalty_alpha", "low_memory"),
    *("num_assistant_tokens", "num_assistant_tokens_schedule", "assistant_confidence_threshold"),
    *("assistant_lookbehind", "target_lookbehind", "max_matching_ngram_size"),
    *("generation_config", "transformers_version"),
}
_IN_A_STREAM = {"encoder_repetition_penalty", "encoder_no_repeat_ngram_size"}
"""Without an encoder these read the prompt. With one they read its tokens, which the receiver does not have."""
_AFTER_AN_ENCODER = {
    *("num_beams", "prompt_lookup_num_tokens", "assistant_model", "cache_implementation", "cache", "past_key_values"),
    *("decoder_input_ids", "decoder_attention_mask", "decoder_position_ids"),
    # Whisper's
    *("task", "language", "is_multilingual", "forced_decoder_ids", "prompt_ids", "prompt_condition_type"),
    *("condition_on_prev_tokens", "compression_ratio_threshold", "logprob_threshold", "no_speech_threshold"),
    *("return_timestamps", "return_token_timestamps", "return_segments", "max_initial_timestamp_index"),
    *("num_frames", "time_precision", "time_precision_features", "force_unique_generate_call", "monitor_progress"),
}
_INNER_STATES = {"output_attentions", "output_hidden_states"}
_EXACT_CACHES = ("dynamic", "static", "hybrid", "hybrid_chunked", "sliding_window", "offloaded", "offloaded_static")
_SEARCHES = ("greedy_search", "sample")
_SEARCHES_AFTER_AN_ENCODER = (*_SEARCHES, "beam_search", "beam_sample", "assisted_generation")


def check_settings(model: Any, options: Mapping[str, Any], inputs: Collection[str]) -> None:
    """Raise ``ValueError`` for the first option, or setting of a generation config, that the halves may not honour.

    Args:
        inputs: The names of the model's inputs that the caller will hand to a half.
    """
    has_encoder = model.config.is_encoder_decoder
    settings, origins = _in_force(model, options)
    allowed = _ALWAYS | set(inputs) | (_AFTER_AN_ENCODER if has_encoder else _IN_A_STREAM)
    if not settings.get("return_dict_in_generate"):  # They are then not returned.
        allowed |= _INNER_STATES
    if settings.get("cache_implementation") in _EXACT_CACHES:
        allowed.add("cache_implementation")
    for name, value in settings.items():
        if name in allowed or _does_nothing(name, value):
            continue
        cause = "the halves are not known to give what the model does with it"
        if name == "num_beams":
            cause = "a stream cannot reorder the sender's cache, as beam search must"
        remedy = "Leave it out." if name in options else f"Pass {name}={_NEUTRAL.get(name)}."
        raise ValueError(f"generate cannot honour '{name}'{origins[name]}: {cause}. {remedy}")

    config = copy.copy(model.generation_config)
    vars(config).update(settings)
    search = config.get_generation_mode().value
    if search not in (_SEARCHES_AFTER_AN_ENCODER if has_encoder else _SEARCHES):
        raise ValueError(f"generate cannot honour these settings, which ask for {search.replace('_', ' ')}.")


def _in_force(model: Any, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the settings as ``generate`` will merge them, and words for where each comes from."""
    from transformers import GenerationConfig

    # Entries of a model's own, such as Whisper's table of languages, only describe it.
    names = [name for name in vars(GenerationConfig()) if not name.startswith("_")]
    configs = {" of the model's generation config": model.generation_config}
    configs[" of generation_config"] = options.get("generation_config")
    settings = {}
    origins = {}
    for origin, config in configs.items():
        for name in names:
            if getattr(config, name, None) is not None:
                settings[name] = getattr(config, name)
                origins[name] = origin
    return {**settings, **options}, {**origins, **dict.fromkeys(options, "")}


def _does_nothing(name: str, value: Any) -> bool:
    if value is None:
        return True
    if name == "assistant_early_exit":  # Zero is a layer's number.
        return False
    return isinstance(value, int | float) and value == _NEUTRAL.get(name, 0)
