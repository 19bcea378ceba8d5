# GRPO on gold answers: the supervised upper bound, with DCRL's own training settings.
extends: ../qwen3_8b.yaml
method: grpo
