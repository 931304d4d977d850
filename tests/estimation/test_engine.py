"""How the engine divides the markets, adds them up, and talks to the devices."""

import json
import os

import jax.numpy as jnp
import numpy as np
import pytest

from eqsolve.estimation.engine.kernels import Phase
from eqsolve.estimation.engine.markets import Block
from eqsolve.estimation.engine.runner import Call, Runner
from tests.support import close, output_of, run_python


class Scaled(Phase):
    def __call__(self, model, market, factor, carried):
        value = factor * market + carried
        return value, {"value": value, "count": jnp.array(True)}


COUNT = 1001
GROUPINGS = {
    "pooled": np.zeros(COUNT, int),
    "separate": np.arange(COUNT),
    "interleaved": np.arange(COUNT) % 7,
    "one large and many small": np.random.default_rng(0).permutation(np.arange(-900, 101).clip(0)),
}


@pytest.mark.parametrize("work", [1, 500, 5000], ids=["small", "large", "streamed"])
@pytest.mark.parametrize("grouping", GROUPINGS)
def test_each_market_gets_its_groups_values_and_is_counted_once(grouping, work):
    rng, groups = np.random.default_rng(1), GROUPINGS[grouping]
    markets, carried = rng.normal(size=(2, COUNT, 2))
    factors = rng.normal(size=groups.max() + 1)
    if grouping != "pooled":
        markets[500] = np.nan  # which must spoil its own group and no other
    shapes = {"padding": np.zeros((COUNT, 1)), "goods": 2, "work": work, "statistics": 1}
    block = Block(model=None, markets=markets, ids=np.arange(COUNT), **shapes)
    kept, totals = Runner(block, groups, len(factors)).run([Call(Scaled(), factors)], carried)

    values, wanted = factors[groups, None] * markets + carried, np.zeros((len(factors), 2))
    np.add.at(wanted, groups, values)
    np.testing.assert_allclose(np.asarray(kept), values, rtol=0, atol=1e-14)
    np.testing.assert_allclose(totals["value"], wanted, rtol=0, atol=1e-11)
    assert np.array_equal(totals["count"], np.bincount(groups))


# An operation outside the library's programs is compiled too, so their names would show it.
NEVO = """
import json, logging, re
import jax, numpy as np
import eqsolve as eq
from benchmarks import cereal

programs, fetches = [], []

class Compilations(logging.Handler):
    def emit(self, record):
        programs.extend(re.findall(r"Finished XLA compilation of (\\S+)", record.getMessage()))

logging.getLogger("jax").handlers = [Compilations()]
jax.config.update("jax_log_compiles", True)
jax.config.update("jax_enable_x64", True)
array = type(jax.device_put(np.zeros(1)))
fetch = array.__array__
array.__array__ = lambda *args, **kwargs: fetches.append(1) or fetch(*args, **kwargs)

def fitted(**options):
    fetches.clear()
    data = eq.DemandData(*cereal.tables())
    fit = eq.fit(cereal.MODEL, data, estimator=eq.GMM(steps=1), method=eq.Nested(**options))
    return {"steps": fit.steps, "fetches": len(fetches), "numbers": [fit.objective, *fit.se]}

fits = [fitted(), fitted()]
print(json.dumps([list(programs), *fits, fitted(max_steps=1)]))
"""


def test_nevo_on_two_devices_needs_few_programs_and_fetches_and_repeats_exactly():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    process = run_python("-c", NEVO, XLA_FLAGS=flags, JAX_PLATFORMS="cpu")
    programs, fit, again, one_step = json.loads(output_of(process))
    close(fit["numbers"][0], 4.5615141648, 1e-9)
    assert again == fit
    assert 0 < len(programs) <= 12 and all("_over_markets" in name for name in programs)
    steps, fetches = (fit[key] - one_step[key] for key in ("steps", "fetches"))
    assert 0 < steps <= fetches <= 2 * steps


UNEVEN_FITS = """
import json, numpy as np, eqsolve as eq
from eqsolve.estimation.engine import runner

runner.is_small = lambda numbers: False  # as in a large batch, which leaves out finished fits
rng = np.random.default_rng(2)
terms = rng.normal(size=(9, 4, 4))
counts = rng.poisson(300 * np.exp(np.linspace(0, 2, 9)[:, None, None] * terms)) + 1
data = eq.MatchingData.from_arrays(counts, {"u": terms})
fits = eq.fit_each(eq.MatchingModel.linear(eq.NTU, phi="u"), data)
print(json.dumps([own.squeeze().tolist() for own in (fits.steps, fits.params, fits.se)]))
"""


def test_fits_that_end_at_different_steps_on_two_devices():
    runs = [
        run_python("-c", UNEVEN_FITS, JAX_NUM_CPU_DEVICES=count, JAX_PLATFORMS="cpu")
        for count in "12"
    ]
    one, two = (json.loads(output_of(process)) for process in runs)
    assert len(set(one[0])) > 1
    close(two, one, 1e-9)


OWN_LOOP = """
import jax, numpy as np, eqsolve as eq
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
u = rng.normal(size=(201, 5, 5))
data = eq.MatchingData.from_arrays(counts := rng.poisson(50 * np.exp(u / 2)), {"u": u})
loss = eq.objective(eq.MatchingModel.linear(eq.TU, phi="u"), data)
independent = counts.sum(1)[:, None] * counts.sum(2)[..., None] / counts.sum((1, 2))[:, None, None]
wanted = np.sum((independent - counts) * u) / counts.sum() / 2
print([jax.jit(jax.grad(loss))(loss.init)["phi"].item(), wanted.item()])
"""


def test_a_compiled_objective_with_large_data_on_two_devices():
    process = run_python("-c", OWN_LOOP, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    close(*json.loads(output_of(process)), 1e-9)
