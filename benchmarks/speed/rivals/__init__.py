"""The trainers that a GRPO step is compared with. Each runs in its own process, behind a turnstile."""
