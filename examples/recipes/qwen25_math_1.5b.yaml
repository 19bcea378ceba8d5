# Qwen2.5-Math-1.5B, on one node. The paper reports it for test-time adaptation: see tta/.
extends: qwen3_4b.yaml
actor:
  model_name_or_path: Qwen/Qwen2.5-Math-1.5B
rollout:
  max_new_tokens: 3072  # The paper's length. It leaves 1,024 of this model's 4,096 tokens to the prompt.
