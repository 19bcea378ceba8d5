# No harmonic election: the label is the majority of anchor and explorer samples together.
extends: ../qwen3_8b.yaml
dcrl:
  election: pooled_majority
