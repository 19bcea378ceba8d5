name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        id: python
        with:
          python-version-file: .python-version
      # The environment takes 4 GB, and Ray warns on a disk that is nearly full.
      - name: Free disk space
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet /usr/local/.ghcup
      # As root, the suite installs SLURM and gives its test cluster network namespaces. Otherwise it skips those tests.
      - name: Lint and test
        env:
          PYTHON: ${{ steps.python.outputs.python-path }}
        run: sudo --set-home --preserve-env=PYTHON bash .ci/run
