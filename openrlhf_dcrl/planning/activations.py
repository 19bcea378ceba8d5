"""The peak of what a trainer rank allocates and frees again, with every micro-batch full.

The backward pass, scoring and the weight sync never overlap, so the peak is the largest of the three. The counts for
Megatron follow the tensors that a rehearsal finds alive, and `benchmarks/rehearsal.py` compares the two.
"""

from dataclasses import dataclass

from openrlhf_dcrl.config.layout import Layout, padded_vocab, stage_layers
from openrlhf_dcrl.config.model_shape import ModelShape
from openrlhf_dcrl.config.resolved import Resolved
from openrlhf_dcrl.config.settings import Settings, not_none
from openrlhf_dcrl.devices import CHUNK_LOGITS
from openrlhf_dcrl.planning.memory import FP32, synced_bytes, weight_width
from openrlhf_dcrl.planning.parameters import largest_weight, parameter_count, trained_count

LOGPROB_COPIES, ENTROPY_COPIES = 3, 4
# RoPE's tables, indices, masks, and the unlearn step's chunks.
SMALL_TENSOR_BYTES = 2**27
# Under DeepSpeed, gradients of a layer's activations are taken as this share of the activations.
DEEPSPEED_GRADIENT_SHARE = 0.5
# DeepSpeed's default gradient bucket, twice, and under ZeRO-3 the weights that it keeps gathered.
ZERO_BUFFER_ELEMENTS = {2: 10**9, 3: 2 * 10**9}


@dataclass(frozen=True)
class _Layer:
    """Bytes of one layer in one micro-batch."""

    stream: float  # its input, which is all that recomputation keeps
    saved: float  # for its backward pass
    working: float  # the most that lives beside those


def micro_batch_tokens(layout: Layout, settings: Settings) -> int:
    train, longest = settings.train, not_none(settings.data.max_len)
    if train.dynamic_batch_enable:
        # A sample that exceeds the budget goes alone.
        return max(train.max_tokens_per_gpu, longest // layout.context)
    return train.micro_batch_size * longest // layout.context


def _attention_elements(shape: ModelShape, settings: Resolved) -> int:
    """Saved a token, over all tensor-parallel ranks. No kernel in use saves a tokens × tokens matrix."""
    queries, keys = shape.heads * shape.head_dim, shape.kv_heads * shape.head_dim
    normed = (queries + keys) * (shape.qk_norm or settings.backend == "deepspeed")
    if settings.dtype == "fp32" and settings.backend == "megatron":
        # Padded blocks of queries, repeated keys and values, and the output, which is then unpadded.
        return normed + 5 * queries
    # The projections, two of them rotated, and the output.
    return normed + (queries + 2 * keys) + (queries + keys) + queries


def _layer(shape: ModelShape, layout: Layout, settings: Resolved) -> _Layer:
    width, tensor = weight_width(settings), layout.tensor
    split_stream = bool(settings.megatron.sequence_parallel)
    stream, inner = shape.hidden / (tensor if split_stream else 1), shape.ffn / tensor
    # Gate and up, the activation and the product. Megatron also copies the up half.
    feed_forward = (2 if shape.is_gpt2 else 5 if settings.backend == "megatron" else 4) * inner
    attention = _attention_elements(shape, settings) / tensor
    working, weights = max(2 * inner, attention - feed_forward), 2 * inner * shape.hidden
    if shape.experts:
        # The router is taken to spread tokens evenly. They are copied as they are sorted, sent and sorted again, and
        # tensor-parallel ranks add up their outputs in fp32.
        copies = 2 + (1 + (layout.expert > 1)) / tensor
        if tensor > 1:
            copies += FP32 / width * (1 + 1 / tensor)
        working = shape.experts_per_token * copies * shape.hidden
        # The load-balancing loss keeps one more of the router's fp32 values for each expert.
        routing = (3 + bool(settings.actor.aux_loss_coef)) * shape.experts * FP32 / width
        feed_forward = shape.experts_per_token * (feed_forward + shape.hidden) + routing
        # One stack of a layer's experts is alive at a time: their weights, or their gradients.
        weights *= shape.experts // layout.expert
    # The gradients that come in and go out, gathered from all ranks where the stream is split.
    working += 2 * stream + 2 * shape.hidden * split_stream
    row = micro_batch_tokens(layout, settings) * width
    return _Layer(stream * row, (4 * stream + attention + feed_forward) * row, working * row + weights * width)


def _kept_bytes(shape: ModelShape, layout: Layout, settings: Resolved, stage: int, layer: _Layer) -> float:
    each = layer.stream if settings.actor.gradient_checkpointing_enable else layer.saved
    # A stage runs this many micro-batches forward before the first gradient comes back.
    in_flight = layout.pipeline - stage
    return in_flight * (stage_layers(shape.layers, layout.pipeline)[stage] * each + layer.stream)


def _head_peak(shape: ModelShape, layout: Layout, settings: Resolved, rows: int, kept: float) -> float:
    """While a head of `rows` is read in chunks: in a backward pass, beside the bytes `kept`, or in scoring."""
    width, train, responses = weight_width(settings), settings.train, micro_batch_tokens(layout, settings)
    hidden = responses * shape.hidden * width
    if not train.dynamic_batch_enable:
        responses = train.micro_batch_size * settings.rollout.max_new_tokens // layout.context
    chunk = min(CHUNK_LOGITS["cuda"], responses * rows) * FP32
    backward = kept + hidden + responses * shape.hidden * (width + FP32) + LOGPROB_COPIES * chunk
    return max(backward, 3 * hidden + ENTROPY_COPIES * chunk)


def _megatron_bytes(shape: ModelShape, layout: Layout, settings: Resolved, stage: int) -> float:
    width, tokens, layer = weight_width(settings), micro_batch_tokens(layout, settings), _layer(shape, layout, settings)
    kept = _kept_bytes(shape, layout, settings, stage, layer)
    rows = padded_vocab(shape.vocab, layout.tensor) // layout.tensor
    vocabulary_gradient = rows * shape.hidden * width * (not settings.ds.lora.rank)
    # The gradient of a tied head waits for the embedding's, and the two are added.
    waiting = vocabulary_gradient * (shape.tied and layout.pipeline == 1)
    peaks = [kept + layer.saved * settings.actor.gradient_checkpointing_enable + layer.working + waiting]
    hidden = tokens * shape.hidden * width
    if stage == 0:
        later_micro_batches = kept * (1 - 1 / layout.pipeline)
        peaks.append(later_micro_batches + vocabulary_gradient + 2 * waiting + 3 * hidden)
    if stage == layout.pipeline - 1:
        peaks.append(_head_peak(shape, layout, settings, rows, kept + vocabulary_gradient))
    return max(peaks)


def _deepspeed_bytes(shape: ModelShape, layout: Layout, settings: Resolved) -> float:
    width, layer = weight_width(settings), _layer(shape, layout, settings)
    kept, trained = _kept_bytes(shape, layout, settings, 0, layer), trained_count(shape, settings.ds.lora)
    head_gradient = shape.vocab * shape.hidden * width * (not settings.ds.lora.rank)
    # The gradient of a tied head waits for the embedding's.
    in_a_layer = kept + (1 + DEEPSPEED_GRADIENT_SHARE) * layer.saved + head_gradient * shape.tied
    backward = max(in_a_layer, _head_peak(shape, layout, settings, shape.vocab, kept + head_gradient))
    backward += min(ZERO_BUFFER_ELEMENTS[settings.ds.zero_stage], 2 * parameter_count(shape)) * width
    if settings.ds.zero_stage == 2:
        # A micro-batch's own gradient, until it is added to the sum.
        backward += trained // layout.ranks * width
    # ZeRO makes its masters on the GPU, where they stay until the offload has started.
    return max(backward, trained // layout.ranks * FP32 * settings.ds.adam_offload)


def sync_bytes(shape: ModelShape, layout: Layout, settings: Resolved) -> int:
    """What a rank holds beside its state while it sends weights to a pool."""
    width, bucket = weight_width(settings), settings.vllm.sync_bucket_mb * 2**20
    if settings.ds.lora.rank:
        return 2 * synced_bytes(shape, settings)  # gathered, and packed
    largest = largest_weight(shape) * width
    # A weight that other ranks hold in part or whole is put together here first.
    gathered = largest * (layout.tensor > 1 or layout.pipeline > 1 or settings.backend == "deepspeed")
    in_a_layer = 2 * shape.ffn * shape.hidden * width
    if layout.colocated:
        # One buffer that the engine reads; shards are joined in a second copy.
        return int(max(bucket, largest) + gathered * (1 + (layout.tensor > 1)) + 2 * in_a_layer)
    # A bucket closes once it is overfull. Its tensors, their joined copy and the last bucket are alive together.
    layers = max(parameter_count(shape) * width - largest * (1 if shape.tied else 2), 0)
    one, three = min(bucket + in_a_layer, layers), min(3 * (bucket + in_a_layer), 2 * layers)
    if shape.tied:
        # The embedding goes first, and there is no head to overfill the last bucket.
        return int(max(largest + gathered, largest + 2 * one, three))
    return int(largest + gathered + three)


def activation_bytes(shape: ModelShape, layout: Layout, settings: Resolved, stage: int) -> int:
    if settings.backend == "megatron":
        passes = _megatron_bytes(shape, layout, settings, stage)
    else:
        passes = _deepspeed_bytes(shape, layout, settings)
    return int(max(passes, sync_bytes(shape, layout, settings))) + SMALL_TENSOR_BYTES
