"""What an adapter says where its library is absent."""

import importlib
import sys

import pytest


@pytest.mark.parametrize("name", ["gluonts", "fev", "sktime"])
def test_an_adapter_names_its_extra(name, monkeypatch):
    for module in [name, *(module for module in sys.modules if module.startswith(f"{name}."))]:
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"tcnjax.adapters.{name}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"pip install 'tcnjax\[{name}\]'"):
        importlib.import_module(f"tcnjax.adapters.{name}")
