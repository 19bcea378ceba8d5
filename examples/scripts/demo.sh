#!/usr/bin/env bash
# Installs what is missing, then trains a small Qwen3 without labels. Arguments go to `dcrl demo`.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)"
venv="${DCRL_VENV:-$root/.venv}"
# The demo is made for CPUs. An environment that is already built for GPUs is used as it is.
bash "$root/scripts/ensure_venv.sh" "$(cat "$venv/dcrl-device" 2>/dev/null || echo cpu)"
exec "$venv/bin/dcrl" demo "$@"
