name: Test
on: [push, pull_request]
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: make lint
      - name: Fetch the real sample
        run: CEPHEID_SBI_CACHE="$RUNNER_TEMP" .venv/bin/cepheid-sbi data fetch --no-covariance
      - run: CEPHEID_SBI_DATA="$RUNNER_TEMP/data" make test test-slow
