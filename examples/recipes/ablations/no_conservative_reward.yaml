# No conservative reward: the anchor's majority earns nothing unless it is the label.
extends: ../qwen3_8b.yaml
dcrl:
  reserve_reward: 0
