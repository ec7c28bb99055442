import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains import loop, proposing, runner
from glabcjax.chains.chains import Chains
from glabcjax.model.model import Point
from tests.helpers import assert_reference, run

PROGRAM = """
import sys, jax, numpy as np
output, port, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
if port == "none":
    jax.config.update("jax_num_cpu_devices", 2)
else:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
import glabcjax as gl
assert jax.device_count() == 2
options = dict(num_chains=5, max_simulations=60_000, progress=False, checkpoint=output + "/saved")
result = gl.sample(0, gl.problems.moon(), **options)
np.save(f"{output}/{rank}.npy", result.samples["theta"])
assert result.num_simulations <= 60_000
"""


def launch(folder, port, ranks):
    command = [sys.executable, "-c", PROGRAM, str(folder), str(port)]
    children = [subprocess.Popen([*command, str(rank)]) for rank in ranks]
    try:
        assert [child.wait(240) for child in children] == [0] * len(ranks)
    finally:
        for child in children:
            child.kill()
    draws = [np.load(folder / f"{rank}.npy") for rank in ranks]
    assert draws[0].shape[0] == 5 and len(np.unique(draws[0][:, -1], axis=0)) == 5
    assert_reference("moon", {"theta": draws[0]})
    assert np.array_equal(gl.load(folder / "saved").samples["theta"], draws[0])
    return draws


@pytest.mark.long
def test_five_chains_on_two_devices(tmp_path):
    assert len(launch(tmp_path, "none", [0])) == 1


@pytest.mark.long
def test_five_chains_on_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    assert np.array_equal(*launch(tmp_path, port, [0, 1]))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_compiled_code_lowers_without_a_host_round_trip(platform):
    model = gl.problems.moon()
    kernel = run(model, max_simulations=100_000).kernel
    keys, vectors = np.zeros((4, 2), np.uint32), np.zeros((4, 2), np.float32)
    starts = (vectors, vectors[:, 0], vectors[:, 0])
    chains = Chains(
        runner.SimulationRunner(model, 1e4),
        kernel,
        Point(*starts),
        Stream((0,)),
    )
    proposal = kernel.global_kernel.proposal
    moves, choices = (
        loop.Moves(model, (proposal,), chains.stepped),
        np.zeros(len(chains.inputs.thresholds), np.int32),
    )
    for fn, args in [
        (loop._advance, (moves, 5, choices, chains.inputs, chains.rows, chains.memories)),
        (proposing._draw, (model.space, proposal, keys)),
        (proposing._draw_group, (proposal, [*keys[:, [0] * 4].T], keys[0, 0], np.arange(2))),
        (runner._evaluate, (model, keys, vectors, vectors[:, 0])),
    ]:
        text = jax.export.export(jax.jit(fn), platforms=[platform])(*args).mlir_module()
        assert not any(word in text for word in ("callback", "stablehlo.send", "outfeed"))
        assert fn is not loop._advance or "stablehlo.while" in text
