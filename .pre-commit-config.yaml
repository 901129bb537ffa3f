# The lint that .ci/run checks, before each commit: `pip install pre-commit && pre-commit install`.
# Like .ci/run, this takes the newest ruff. `pre-commit clean` renews it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff]
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff]
        types: [python]
        require_serial: true
