"""The peak of what a trainer rank allocates and frees again, with every sample at full length.

The backward pass, scoring and the weight sync never overlap, so the peak is the largest of the three.
"""

from openrlhf_dcrl.config.layout import Layout, padded_vocab, stage_layers
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.settings import Settings, known
from openrlhf_dcrl.planning.memory import FP32, weight_width
from openrlhf_dcrl.planning.parameters import largest_weight, parameter_count

CHUNK_LOGITS = 2**26  # as in backends/logprobs.py, which imports torch
# The importance-sampling correction gathers logits over the vocabulary shards and sorts them, to find the nucleus.
NUCLEUS_COPIES = 6
ENTROPY_COPIES = 3
# Gradients of a layer's activations live beside them during its backward pass.
BACKWARD_FACTOR = 1.5
# DeepSpeed's default gradient bucket, twice, and under ZeRO-3 the weights that it keeps gathered.
ZERO_BUFFER_ELEMENTS = {2: 10**9, 3: 2 * 10**9}


def micro_batch_tokens(layout: Layout, settings: Settings) -> int:
    train = settings.train
    if train.dynamic_batch_enable:
        return train.max_tokens_per_gpu
    return train.micro_batch_size * known(settings.data.max_len) // layout.context


def _layer_elements(shape: ModelShape, tensor: int, residual: float) -> float:
    """What one layer saves for its backward pass, a token. Fused attention saves no tokens × tokens matrix."""
    queries, keys = shape.heads * shape.head_dim, shape.kv_heads * shape.head_dim
    # The projections, the copies that norm and rotation make of two of them, and the output.
    attention = (queries + 2 * keys + 2 * (queries + keys) + queries) / tensor
    feed_forward = 4 * shape.ffn / tensor
    if shape.experts:
        # Each token is copied to its experts and back; the router is taken to spread them evenly.
        feed_forward = shape.experts_per_token * (feed_forward + 2 * shape.hidden)
    return 4 * residual + attention + feed_forward


def _head_bytes(shape: ModelShape, layout: Layout, settings: Settings, tokens: int) -> tuple[int, int]:
    """What logits take in the backward pass, and in scoring."""
    width = weight_width(settings)
    corrected = settings.algo.advantage.is_correction_level != "off"
    copies = NUCLEUS_COPIES * layout.tensor if corrected else ENTROPY_COPIES
    if settings.backend == "deepspeed":
        # OpenRLHF's actor makes a micro-batch's logits whole: as computed, in fp32, and their gradient.
        logits, one_response = tokens * shape.vocab, known(settings.rollout.max_new_tokens) * shape.vocab
        return logits * (width + 2 * FP32), (logits + copies * one_response) * FP32
    rows = padded_vocab(shape.vocab, layout.tensor) // layout.tensor
    chunk = min(CHUNK_LOGITS, tokens * rows) * FP32
    gradients = (rows * width + tokens * (FP32 + width)) * shape.hidden
    return gradients + 2 * chunk, copies * chunk


def activation_bytes(shape: ModelShape, layout: Layout, settings: Settings, stage: int) -> int:
    width, tokens = weight_width(settings), micro_batch_tokens(layout, settings)
    residual = shape.hidden / (layout.tensor if settings.megatron.sequence_parallel else 1)
    layer = _layer_elements(shape, layout.tensor, residual)
    saved = residual if settings.actor.gradient_checkpointing_enable else layer
    # A stage runs this many micro-batches forward before the first gradient comes back.
    in_flight = layout.pipeline - stage
    layers = stage_layers(shape.layers, layout.pipeline)[stage]
    backward = (in_flight * layers * saved + BACKWARD_FACTOR * layer) * tokens * width
    scoring = layer * tokens * width
    if stage == layout.pipeline - 1:
        head_backward, head_scoring = _head_bytes(shape, layout, settings, tokens)
        backward, scoring = backward + head_backward, max(scoring, head_scoring)
    if settings.backend == "deepspeed":
        backward += min(ZERO_BUFFER_ELEMENTS[settings.ds.zero_stage], 2 * parameter_count(shape)) * width
    bucket = min(settings.vllm.sync_bucket_mb * 2**20, parameter_count(shape) * width)
    sync = 2 * (bucket + largest_weight(shape) * width)
    return int(max(backward, scoring, sync))
