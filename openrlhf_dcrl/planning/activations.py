"""The peak of what a trainer rank allocates and frees again, with every sample at full length.

The backward pass, scoring and the weight sync never overlap, so the peak is the largest of the three.
"""

from openrlhf_dcrl.config.layout import Layout, padded_vocab, stage_layers
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.settings import Settings, known
from openrlhf_dcrl.planning.memory import FP32, weight_width
from openrlhf_dcrl.planning.parameters import largest_weight, parameter_count

CHUNK_LOGITS = 2**26  # as in backends/logprobs.py, which imports torch
# Nucleus log-probabilities gather a chunk over the vocabulary shards, then softmax, sort and sum it.
NUCLEUS_COPIES = 6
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
        head_rows = padded_vocab(shape.vocab, layout.tensor) // layout.tensor
        chunk = min(CHUNK_LOGITS, tokens * head_rows) * FP32
        backward += head_rows * shape.hidden * (FP32 + width) + 2 * chunk
        scoring += NUCLEUS_COPIES * chunk * layout.tensor
    if settings.backend == "deepspeed":
        backward += min(ZERO_BUFFER_ELEMENTS[settings.ds.zero_stage], 2 * parameter_count(shape)) * width
    bucket = min(settings.vllm.sync_bucket_mb * 2**20, parameter_count(shape) * width)
    sync = 2 * (bucket + largest_weight(shape) * width)
    return int(max(backward, scoring, sync))
