#!/usr/bin/env bash
# Writes constraints/cpu.txt and gpu.txt from pyproject.toml, keeping the pins that still fit. Needs uv on PATH.
# Arguments go to `uv pip compile`, for example --upgrade-package NAME.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

resolve() {
    local device=$1
    shift
    echo uv | uv pip compile pyproject.toml - --extra "$device" --extra test --python-version "$(cat .python-version)" \
        --python-platform x86_64-manylinux_2_31 --only-binary :all: --no-binary deepspeed --no-binary megatron-core \
        --no-header --no-annotate --quiet --output-file "constraints/$device.txt" "$@"
}

resolve gpu "$@"
# ensure_venv.sh chooses the build of torch. Text models need none of its companions, which must be of the same build.
resolve cpu --override <(echo torch==2.13.0) --excludes <(printf '%s\n' torchaudio torchcodec torchvision) "$@"
sed -i -E '/^(torch==|nvidia-|cuda-)/d' constraints/cpu.txt
