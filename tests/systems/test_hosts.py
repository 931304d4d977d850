"""A fit of a system whose markets are spread over two processes, against one process."""

import json
import socket
import sys

import jax
import pytest

import eqsolve as eq
from tests.support import close, output_of, run_python


def estimates(own):
    from tests.systems.test_system_model import MODEL, TABLE

    # The clusters cross the processes, and only the second has a market of two goods.
    table = TABLE.assign(region=TABLE.index % 11)[:-1][own]
    data = eq.SystemData(table, cluster="region")
    fit = eq.fit(MODEL, data, estimator=eq.GMM(se="cluster"))
    return [*fit.params, *fit.se, *fit.j_test(), fit.observations, *fit.bootstrap(4).se]


@pytest.mark.slow
def test_two_processes_give_the_fit_of_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    processes = [
        run_python("-m", "tests.systems.test_hosts", k, port, JAX_PLATFORMS="cpu") for k in "01"
    ]
    first, second = (json.loads(output_of(own).splitlines()[-1]) for own in processes)
    assert first == second
    # The processes number the clusters in their own way, so the bootstrap's draws differ.
    close(first[:-2], estimates(slice(None))[:-2], rtol=1e-7)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    address, process = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[1])
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    print(json.dumps(estimates(slice(30, None) if process else slice(30))))
