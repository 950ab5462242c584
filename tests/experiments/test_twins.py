"""With a PyTorch twin's weights, each network gives that twin's outputs: make test-twins."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest

from experiments import speed
from experiments.benchmarks import sizes
from tcnjax.layers.forms import in_reverse_mode

pytestmark = pytest.mark.twins


def dense(layer, inputs=slice(None), outputs=slice(None)):
    bias = np.zeros(len(layer.weight), "f") if layer.bias is None else layer.bias.numpy()
    return {"kernel": layer.weight.numpy().T[inputs][:, outputs], "bias": bias[outputs]}


def deepar(twin):
    params = {f"out_{n}": dense(layer) for n, layer in enumerate(twin.outs)}
    del params["out_1"]["bias"], params["out_2"]["bias"]
    for n, layer in enumerate(twin.layers):
        kernel, recurrent, one, other = (each.numpy().T for each in layer.all_weights[0])
        params[f"lstm_{n}"] = {"kernel": kernel, "recurrent": recurrent, "bias": one + other}
    return params | {
        "covariates": {"static": {"table_0": twin.embedding.weight.numpy()}}
    }, twin.outs


def bitcn(twin):
    def normed(layer):
        gain, direction = (each.numpy() for each in layer.parametrizations.weight.parameters())
        kernel = direction.reshape(*direction.shape[:2], -1).T
        return {"kernel": kernel, "gain": gain.ravel(), "bias": layer.bias.numpy()}

    params = {
        "out": dense(twin.out),
        "covariates": {"static": {"table_0": twin.embedding.weight.numpy()}},
    }
    for branch, first, name in (
        (twin.behind, "lag_in", "backward"),
        (twin.ahead, "known_in", "forward"),
    ):
        varying, constant = dense(branch.varying), dense(branch.constant)
        kernel = np.concatenate([varying["kernel"], constant["kernel"]])
        params[first] = {"kernel": kernel, "bias": varying["bias"][None]}
        for n, (conv, then) in enumerate(zip(branch.convs, branch.denses, strict=True)):
            params[f"{name}_{n}"] = {"conv": normed(conv), "dense": normed(then)}
    return params, [twin.out]


def deeptcn(twin):
    def norm(layer, order=slice(None)):
        return {"gain": layer.weight.numpy()[order], "bias": layer.bias.numpy()[order]}

    def conv(layer):
        return {"kernel": layer.weight.numpy()[:, :, 0].T, "bias": np.zeros(len(layer.weight), "f")}

    transfer, out = twin.transfer, twin.out
    order = np.arange(len(transfer[3].weight)).reshape(-1, 2).T.ravel()  # steps before channels
    params = {
        "Covariates_0": {"static": {"table_0": twin.embedding.weight.numpy()}},
        "ResnetV_0": {"Dense_0": dense(transfer[0]), "BatchNorm_0": norm(transfer[1])}
        | {"Dense_1": dense(transfer[3], outputs=order), "BatchNorm_1": norm(transfer[4], order)},
        "Dense_0": dense(out[0], order),
        "BatchNorm_0": norm(out[1]),
        "Dense_1": dense(out[4]),
    }
    for n, block in enumerate(twin.blocks):
        params[f"ResidualBlock_{n}"] = {"convs_0": conv(block[0]), "norms_0": norm(block[1])}
        params[f"ResidualBlock_{n}"] |= {"convs_1": conv(block[3]), "norms_1": norm(block[4])}
    return params, [out]


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(
    ("name", "weights_of"), [("DeepAR", deepar), ("BiTCN", bitcn), ("DeepTCN", deeptcn)]
)
def test_a_network_gives_its_twins_outputs(name, weights_of, fused, monkeypatch):
    import torch

    from experiments.baselines import torch_reference

    torch.manual_seed(0)
    monkeypatch.setattr(torch.nn.functional, "dropout", lambda x, *_: x)
    twin, theirs = getattr(torch_reference, name)().requires_grad_(False), []
    for each in twin.parameters():  # so that no gain is 1 and no bias is 0
        each += 0.05 * torch.randn_like(each)
    params, last_layers = weights_of(twin)
    for layer in last_layers:
        layer.register_forward_hook(lambda _, __, y: theirs.append(y.numpy()))
    batch = speed.random_batch(6, speed.LOOKAHEAD * (name == "BiTCN"))
    given = (batch.y, batch.known[:, : twin.reach], batch.static_codes[:, 0] - 1)
    twin(*(torch.tensor(np.asarray(x)) for x in given))
    expected = (
        sum(theirs).swapaxes(0, 1) if name == "DeepAR" else theirs[0].reshape(6, sizes.HORIZON, 2)
    )

    def outputs(model, batch):
        past, scale = batch.without_targets(), model.scale(batch)
        return (
            model(past, scale)
            if name == "DeepTCN"
            else model(model.lagged(batch, scale), past, scale)
        )

    model = speed.paper_models()[name.lower()].clone(scaling="none", dropout=0.0)
    run = jax.jit(
        lambda: model.apply(
            {"params": jax.device_put(params)}, batch, method=outputs, mutable="batch_stats"
        )
    )
    with in_reverse_mode() if fused else nullcontext():
        np.testing.assert_allclose(run()[0], expected, rtol=1e-3, atol=1e-3)
