# No dynamic sampling: explorer samples are trained on from the first step.
extends: ../qwen3_8b.yaml
dcrl:
  gate: open
