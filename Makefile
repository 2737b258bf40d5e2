VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
export PATH := $(BIN):$(PATH)

.PHONY: install demo test test-long lint bench clean

install: $(VENV)/installed

# A pyenv shim may be on the PATH and still fail, so each candidate is run.
# pip leaves an editable package without bytecode. Under PYTHONDONTWRITEBYTECODE, every rank of
# every run would then compile it anew.
$(VENV)/installed: pyproject.toml constraints.txt
	@for python in $(PYTHON) python3 python3.12 python3.13 python3.14 \
			"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python; do \
		if "$$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
			test -x "$(BIN)/python" || "$$python" -m venv $(VENV); exit; \
		fi; \
	done; \
	echo "lodfenics needs Python 3.12 or newer with venv. Install one, or name it: make PYTHON=..." >&2; \
	exit 1
	"$(BIN)/python" -m pip install --quiet --constraint constraints.txt --editable ".[dolfinx,netcdf,raster,test,lint]"
	"$(BIN)/python" -m compileall -q lodfenics
	"$(BIN)/python" -m lodfenics.warm_up
	@touch $@

demo: install
	mpirun -n 2 python demos/quickstart.py

test: install
	python -m pytest -q -n 2

test-long: install
	python -m pytest -q -n 2 -m long

lint: install
	ruff check .
	ruff format --check .
	mypy

bench: install
	python benchmarks/own_resolution.py --ranks
	python benchmarks/speed.py
	python benchmarks/questions.py
	python benchmarks/wells.py
	python benchmarks/models.py
	python benchmarks/time_to_tolerance.py
	python benchmarks/time_to_tolerance.py tight --ranks
	$(MAKE) test-long

clean:
	rm -rf $(VENV) results build *.egg-info
