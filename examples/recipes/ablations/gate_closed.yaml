# No dynamic sampling: only anchor samples are trained on.
extends: ../qwen3_8b.yaml
dcrl:
  gate: closed
