# The hooks use the linters in .venv (`make lint` installs them), so they agree with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and cython-lint
        entry: make lint
        language: system
        files: \.(py|pyi|pyx|pxd|ipynb|toml)$
        pass_filenames: false
