# The README's two commands on three systems, and the lint and the site on Linux.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  readme:
    name: README's commands on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11"]
        include:
          - os: ubuntu-latest
            python: "3.14"
    steps:
      - name: Keep the repository's line endings
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install CBC, since pulp's is for Intel's processors
        if: runner.os == 'macOS'
        run: brew install cbc
      - name: Install GLPK, which pip lacks on Windows
        if: runner.os == 'Windows'
        shell: pwsh
        run: |
          & "$env:CONDA\Scripts\conda.exe" create -y -p "$env:RUNNER_TEMP\glpk" --override-channels -c conda-forge glpk
          "$env:RUNNER_TEMP\glpk\Library\bin" >> $env:GITHUB_PATH
      - name: Run the example, then the tests
        run: |
          for pattern in '^python3 .* examples/' '^python3 .* -m pytest'; do
            command=$(grep -m 1 -- "$pattern" README.md)
            if [ "$RUNNER_OS" = Windows ]; then
              command=${command//.venv\/bin/.venv/Scripts}
              command=${command/#python3/python}
            fi
            echo "$command"
            bash -ec "$command"
          done

  site:
    name: Lint and site
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install -e ".[docs,lint]"
      - run: ruff check .
      - run: ruff format --check vqrmodels tests benchmarks examples docs/site
      - run: mypy
      - run: python -m docs.site
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/docs/html
