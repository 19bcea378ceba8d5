# The paper's main run: Qwen3-8B-Base on DAPO-Math-14k. Whatever is not set here is the paper's, by default.
# One node of 8 GPUs of 80 GB: 4 trainer ranks, 2 anchor engines, 2 explorer engines.
actor:
  model_name_or_path: Qwen/Qwen3-8B-Base
  num_gpus_per_node: 4
  gradient_checkpointing_enable: true
data:
  prompt_dataset: dapo14k
train:
  micro_batch_size: 2  # Fits at full length on both backends, unlike the paper's 8. The update is the same.
megatron:
  tensor_parallel_size: 2
ds:
  zero_stage: 3  # Read only with --backend deepspeed.
vllm:
  num_engines: 2  # The second pool gets as many.
