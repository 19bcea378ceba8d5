# Co-rewarding-I: a question and its rephrasing label each other, with its authors' settings.
# For DCRL's settings instead, run ../qwen3_8b.yaml with --method co_rewarding_1.
extends: ../qwen3_8b.yaml
method: co_rewarding_1
rollout:
  n_samples_per_prompt: 8
  temperature: 1.0
actor:
  adam:
    lr: 3.0e-6
algo:
  kl:
    init_coef: 0.005
data:
  rephrased_dataset: dapo14k_rephrased.jsonl  # Make it first, with `dcrl rephrase`.
