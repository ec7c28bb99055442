"""An exact run loses no weight that it has paid for, and resumes on no other model's."""

import numpy as np
import numpyro.distributions as dist
import pandas
import pytest

import glabcjax as gl
from glabcjax.chains.runner import SimulationRunner
from glabcjax.exact import kept_slopes
from glabcjax.exact.slopes import Slopes
from glabcjax.exact.weigher import Weigher
from tests.exact import models
from tests.exact.test_chains import regression
from tests.exact.test_infer import line


def run(folder, model=None, **options):
    return gl.infer(
        0, model or models.drifting_model(), checkpoint=folder, progress=False, **options
    )


@pytest.fixture
def blocks(monkeypatch):
    """Grows by one for each block that is simulated."""
    launched = []
    launch = SimulationRunner._launch

    def counted(*arguments):
        launched.append(None)
        return launch(*arguments)

    monkeypatch.setattr(SimulationRunner, "_launch", counted)
    return launched


@pytest.mark.long
def test_a_stopped_run_resumes_with_the_same_draws_and_pays_for_nothing_twice(
    tmp_path, monkeypatch, blocks
):
    whole = run(None)
    needed = len(blocks)
    weigh = Weigher.weigh

    def stop_at_the_third(weigher, vectors):
        if weigher.calls == 2:
            raise KeyboardInterrupt
        return weigh(weigher, vectors)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Weigher, "weigh", stop_at_the_third)
        run(tmp_path)
    assert needed < len(blocks) < 2 * needed
    for _ in range(2):  # the second finds it finished
        resumed = run(tmp_path)
        np.testing.assert_array_equal(resumed.samples["mean"], whole.samples["mean"])
        assert (len(blocks), resumed.num_simulations) == (2 * needed, whole.num_simulations)
    assert gl.load(tmp_path).log_evidence == whole.log_evidence


@pytest.mark.long
@pytest.mark.parametrize("is_all_kept", [True, False])
def test_chains_that_follow_gradients_resume_with_the_same_draws(
    tmp_path, monkeypatch, is_all_kept
):
    model = regression(14)[0]
    differentiate = Slopes._differentiate
    computed = []
    stop_at = None

    def counted(slopes, positions):
        if len(computed) == stop_at:
            raise KeyboardInterrupt
        computed.append(None)
        return differentiate(slopes, positions)

    monkeypatch.setattr(Slopes, "_differentiate", counted)
    if not is_all_kept:
        monkeypatch.setattr(kept_slopes, "FIRST_BYTES", 2**20)
        monkeypatch.setattr(kept_slopes, "BYTES_A_SECOND", 0)
    whole = run(None, model)
    needed = len(computed)
    stop_at = needed + needed // 2
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, model)
    stop_at = None
    resumed = run(tmp_path, model)
    np.testing.assert_array_equal(resumed.samples["beta"], whole.samples["beta"])
    assert resumed.num_simulations == whole.num_simulations
    if is_all_kept:
        assert len(computed) == 2 * needed
    else:
        assert 2 * needed < len(computed) < 2 * needed + needed // 2
        sizes = [path.stat().st_size for path in tmp_path.glob("blocks-*")]
        assert len(sizes) == 2 and max(sizes) < 1.1 * 2**20  # one allowance for each call
    with pytest.raises(ValueError, match="Nothing was changed"):
        run(tmp_path, regression(14, through=lambda values: 1.01 * values)[0])


@pytest.mark.long
def test_another_measurement_or_other_times_are_refused(tmp_path):
    run(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    own = models.drifting()
    noisier = gl.state_space(own.start, own.step, lambda level, *_: dist.Normal(level, 0.7))
    for steps, times in (noisier, models.TIMES), (own, 2 * models.TIMES):
        observed = pandas.Series(models.LEVELS, times)
        with pytest.raises(ValueError, match="Nothing was changed"):
            run(tmp_path, gl.Model(models.PRIOR, steps, observed, missing="ignore"))
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
def test_a_run_that_learnt_instead_resumes_as_one(tmp_path, blocks):
    first = run(tmp_path, line(0.3, 0.001), max_simulations=3000)
    paid = len(blocks)
    again = run(tmp_path, line(0.3, 0.001), max_simulations=3000)
    assert (first.method, gl.load(tmp_path).method) == ("learned", "learned")
    assert (again.num_simulations, len(blocks)) == (first.num_simulations, paid)
