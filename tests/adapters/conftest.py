"""Each adapter is tested in an environment that has its extra alone: make test-adapters."""

import importlib.util

collect_ignore = [
    f"test_{name}.py" for name in ("gluonts", "fev", "sktime") if not importlib.util.find_spec(name)
]
