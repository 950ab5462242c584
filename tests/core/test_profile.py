"""``tj.profile`` over lists of settings."""

import jax
import pytest

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.profiling.arithmetic import operations

SIZES = {"horizon": 2, "series": 4, "length": 60, "eager": False}


def test_operations_count_each_unrolled_turn_and_a_loops_body_once():
    def count(unroll):
        def run(x):
            return jax.lax.scan(
                lambda x, _: (jax.numpy.sin(x) * x, None), x, None, 64, unroll=unroll
            )

        return operations(jax.jit(run).lower(1.0).as_text())

    assert count(16) - count(8) == 8 * 2
    assert count(1) < 12


def test_lists_give_a_row_for_each_combination():
    table = tj.profile(
        tj.MLP(4, context=8), settings={"hidden": [4, 8]}, future=[0, 3], platform="tpu", **SIZES
    )
    assert table.index.names == ["future", "hidden", "step"]
    flops = table["flops"].xs("forecast", level="step")
    assert flops[0, 4] < flops[3, 4] < flops[3, 8]
    assert (table[["data_devices", "member_devices"]] == 1).all(axis=None)


@pytest.mark.slow
def test_repeats_have_a_spread_and_options_reach_the_compiler():
    model, options = tj.MLP(4, covariates=False), [None, {"xla_backend_optimization_level": 0}]
    table = tj.profile(model, xla_options=options, repeats=2, **SIZES)
    assert table.index.unique("xla_options").tolist() == [
        "default",
        "xla_backend_optimization_level=0",
    ]
    assert (table.filter(like="_spread") > 0).all(axis=None)
    with pytest.raises(tj.InputError, match="no_such_option"):
        tj.profile(model, xla_options={"no_such_option": 1}, **SIZES)


def test_the_command_sweeps(capsys):
    line = (
        "profile -m mlp --sweep horizon=2,3 --sweep hidden=4 --series 4 --length 60 --platform tpu"
    )
    assert main(line.split()) == 0
    assert capsys.readouterr().out.count("forecast") == 2
