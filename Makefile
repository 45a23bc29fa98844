PYTHON ?= python3
BIN = .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST = $(BIN)/python -m pytest -n auto --dist loadgroup

.PHONY: demo test test-slow laws lint docs wheel lowest bench calibrate beyond-memory notebooks

demo: .venv/.core
	@$(BIN)/python -c 'import re; exec(re.search(r"```python\n(.*?)```", open("README.md", encoding="utf-8").read(), re.S)[1])'

test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(PYTEST) -m slow

laws: .venv/.test
	$(PYTEST) tests/laws --rounds=5 --hypothesis-profile=long

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

wheel: .venv/.dev
	$(BIN)/python .ci/check_install.py

lowest: .venv/.dev
	$(BIN)/python .ci/check_lowest.py

# These two variables hold OpenBLAS to an older, slower kernel.
bench: .venv/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/speed.py

beyond-memory: .venv/.bench
	$(BIN)/python benchmarks/beyond_memory.py

calibrate: .venv/.core
	$(BIN)/python benchmarks/calibration.py

notebooks: .venv/.test
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/.%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	@touch $@
