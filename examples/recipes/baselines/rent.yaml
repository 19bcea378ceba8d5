# RENT: low entropy is the reward, with its authors' settings.
# For DCRL's settings instead, run ../qwen3_8b.yaml with --method rent.
extends: ../qwen3_8b.yaml
method: rent
rollout:
  n_samples_per_prompt: 5
  temperature: 1.0
algo:
  kl:
    init_coef: 0.001
