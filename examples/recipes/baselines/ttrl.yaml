# TTRL: the majority of 64 samples labels the first 32, with its authors' settings.
# For DCRL's settings instead, run ../qwen3_8b.yaml with --method ttrl.
extends: ../qwen3_8b.yaml
method: ttrl
rollout:
  n_samples_per_prompt: 32
  temperature: 1.0
actor:
  adam:
    lr: 5.0e-7
algo:
  kl:
    init_coef: 0.001
ttrl:
  votes: 64
