name: Test
on: [push, pull_request]
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 75
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", constraints: constraints.txt }
          - { python: "3.13", constraints: /dev/null }
    env:
      CONSTRAINTS: ${{ matrix.constraints }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install, with the CPU build of torch
        run: |
          python -m venv .venv
          .venv/bin/pip install --constraint "$CONSTRAINTS" torch --no-deps --index-url https://download.pytorch.org/whl/cpu
          make .venv/installed
      - if: matrix.python == '3.11'
        run: make lint
      - name: Fetch the real sample
        run: CEPHEID_SBI_CACHE="$RUNNER_TEMP" .venv/bin/cepheid-sbi data fetch --no-covariance
      - run: CEPHEID_SBI_DATA="$RUNNER_TEMP/data" make test test-slow
