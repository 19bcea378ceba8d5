# The control for DCRL's sampling budget: TTRL with DCRL's settings, where 2G samples vote and G are trained on.
extends: ../qwen3_8b.yaml
method: ttrl
ttrl:
  votes: 32
