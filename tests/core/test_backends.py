"""Several devices, several processes, and GPUs."""

import json
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve import backends
from eqsolve.estimation.engine.derivatives import Curvature
from eqsolve.estimation.engine.evaluation import QUICK
from eqsolve.estimation.engine.phases import Build, FirstDerivatives, Fused, Measure, Solve, Start
from eqsolve.estimation.family import study_of
from tests import spread
from tests.support import ALPHA, GAMMA, M, N, close, output_of, run_python

SHARES = M / M.sum()
TOLLS = np.array([0, 1, 2.5])
KERNELS = {
    "solve": lambda s: eq.solve(lambda p: jax.nn.softmax(s * p), SHARES).p,
    "TU": lambda s: eq.match(eq.TU(s * ALPHA), N, M).a,
    "large TU": lambda s: eq.match(eq.TU(s * jnp.eye(400)), *np.ones((2, 400))).a,
    "ETU": lambda s: eq.match(eq.ETU(s * ALPHA, GAMMA), N, M, normalization=eq.Max(1.0)).a,
    "singles": lambda s: eq.match(eq.LTU(s * ALPHA, GAMMA, 0.3), N, M, singles=True).a,
    "mixed logit": lambda s: eq.invert(eq.MixedLogit(s * ALPHA), SHARES).delta,
    "nested logit": lambda s: eq.NestedLogit([0, 1, 1], s / 2).shares(TOLLS),
    "probit": lambda s: eq.Probit(s * jnp.eye(3)).shares(TOLLS),
    "characteristics": lambda s: eq.PureCharacteristics(s * ALPHA.T).shares(TOLLS),
    "independent": lambda s: eq.NARUM(lambda d, e: d + s * e, eq.Independent()).shares(TOLLS),
    "shared": lambda s: eq.NARUM(lambda d, e: d * jnp.exp(e) - s * TOLLS, eq.Shared()).shares(
        TOLLS
    ),
}


def with_gradient(function):
    return jax.jit(jax.vmap(jax.value_and_grad(lambda s: jnp.sum(function(s) ** 2))))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The library picks its algorithms by the default backend."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def on_both_backends(function):
    """The program and its results with the CPU's algorithms on a CPU, and then with the GPU's.

    The second runs on the GPU if there is one, and otherwise on the CPU too.
    """
    found = []
    for backend, device in ("cpu", jax.devices("cpu")[0]), ("gpu", jax.devices()[0]):
        jax.clear_caches()  # or JAX would reuse what it has traced for the other backend
        with pytest.MonkeyPatch.context() as patch, jax.default_device(device):
            patch.setattr(jax, "default_backend", lambda own=backend: own)
            scales = jax.device_put(np.array([0.7, 1.1]), device)
            lowered = with_gradient(function).lower(scales)
            found.append((lowered.as_text(), np.asarray(lowered.compile()(scales))))
    jax.clear_caches()
    return found


NOISE = np.random.default_rng(0).normal(size=(200, 30))
# Each is large enough for a CPU to use series. Newton's method has no fallback to hide a fault.
LARGER = {
    "ETU": lambda s: eq.match(eq.ETU(s * NOISE[:30], 0.0), *np.ones((2, 30)), solver=eq.Newton()).a,
    "mixed logit": lambda s: (
        eq.invert(eq.MixedLogit(s * NOISE[:, :8]), np.full(8, 1 / 8), solver=eq.Newton()).delta
    ),
    "probit": lambda s: eq.Probit(s * jnp.eye(4)).shares(NOISE[0, :4]),
    "characteristics": lambda s: eq.PureCharacteristics(s * NOISE[:20, :2]).shares(NOISE[:20, 2]),
}


@pytest.mark.parametrize("name", LARGER)
def test_the_gpus_algorithms_give_the_cpus_values_and_gradients(name):
    (for_cpu, wanted), (for_gpu, found) = on_both_backends(LARGER[name])
    assert "_series_exp" in for_cpu and "_series_exp" not in for_gpu
    assert "xla_cpu_small_call" not in for_gpu and np.abs(wanted).min() > 1e-4
    close(found, wanted, 1e-9)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_and_gradients_lower_for_cuda(name, as_on_a_gpu):
    exported = jax.export.export(with_gradient(KERNELS[name]), platforms=["cuda"])(jnp.ones(2))
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize("example", spread.EXAMPLES)
def test_estimation_kernels_lower_for_cuda(example, as_on_a_gpu):
    model, data, _ = spread.EXAMPLES[example](slice(None))
    study = study_of(model, data, None)
    block = study.blocks[0]

    def run(theta, market):
        trial, start = Fused((Build(), Solve(QUICK, False), Measure())), jnp.zeros(block.goods)
        (solution, outputs), sums = trial(block.model, market, (theta, 9, theta), Start(start, 0))
        sums |= FirstDerivatives(study.slopes(block.work))(block.model, market, theta, solution.p)[
            1
        ]
        at = theta, solution.p, outputs.statistics
        return Curvature(block.work)(block.model, market, *at), sums

    start = study.parameters.start
    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(start, block.market(0))
    assert "callback" not in exported.mlir_module()


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="there is no GPU")
@pytest.mark.parametrize("name", KERNELS)
def test_gpu_agrees_with_cpu(name):
    (_, wanted), (_, found) = on_both_backends(KERNELS[name])
    close(found, wanted, atol=1e-7)


@pytest.fixture(scope="module")
def on_one_device():
    return spread.estimates(slice(None))


def same_estimates(process, wanted):
    found = json.loads(output_of(process).splitlines()[-1])
    for name, values in wanted.items():
        close(found[name], values, rtol=1e-6, atol=1e-9)
    return found


@pytest.mark.slow
def test_virtual_devices(on_one_device):
    process = run_python("-m", "tests.spread", "devices", JAX_PLATFORMS="cpu")
    few, many = same_estimates(process, on_one_device)["traffic"]
    assert many["steps"] >= few["steps"] + 2 and few["devices"] == many["devices"] == 3
    # Further steps send no data again, and bring nothing back that has a market axis.
    assert few["sent"] == many["sent"] > 0 and few["fetched"] == many["fetched"] > 0


@pytest.mark.slow
def test_the_comparison_of_backends():
    kinds = {"one": {}, "two": {"JAX_NUM_CPU_DEVICES": "2"}}
    table = backends.compared({k: {"JAX_PLATFORMS": "cpu"} | v for k, v in kinds.items()}, [5])
    assert len(table) == 3 and (table["largest gap"] < backends.AGREEMENT).all()


@pytest.mark.slow
def test_two_processes(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    hosts = [
        run_python("-m", "tests.spread", str(k), str(port), JAX_PLATFORMS="cpu") for k in (0, 1)
    ]
    try:
        first, second = (same_estimates(host, on_one_device)["bootstrap"] for host in hosts)
        assert first == second
        close(*first, rtol=0.3)
    finally:
        for host in hosts:
            host.kill()
