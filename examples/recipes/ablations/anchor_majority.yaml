# No harmonic election: the label is the anchor's majority.
extends: ../qwen3_8b.yaml
dcrl:
  election: anchor_majority
