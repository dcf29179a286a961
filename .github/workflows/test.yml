name: Quick tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    env:
      TORCH_ROLL_INPLACE_CUDA: "0" # these machines have no GPU, and too little disk for two CUDAs
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: pip install torch --index-url https://download.pytorch.org/whl/cpu
      - run: pip install "setuptools>=77" ninja
      - run: pip install --no-build-isolation -e ".[test]"
      - run: python -m torch_roll_inplace
      - run: pytest -n auto --dist worksteal
