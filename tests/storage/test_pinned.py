"""Every stored class and every stored folder, against what the release that wrote it gave."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

import glabcjax as gl
from glabcjax.results.likelihood.parts import stored_classes
from glabcjax.storage.folder import FORMAT
from glabcjax.storage.legacy.records import record_in
from tests.exact.models import assert_exact, drifting_model, drifting_posterior
from tests.helpers import assert_learnt, assert_moments, listen, normal_posterior
from tests.storage.pinned import EXACT, PINNED, STOPPED, densities
from tests.storage.released_runs import Simulator, normal_mean
from tests.storage.stopping import CALLS_REPEATED, manifest

PARTS = stored_classes()
HERE = Path(__file__).parent
NEWEST = HERE / f"format-{FORMAT}"
ANSWERS = sorted(path.parent for path in HERE.glob("format-*/*/result-*.npz"))
FITS = [folder for folder in ANSWERS if folder.name in PINNED]
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


def label(folder):
    return f"{folder.parent.name}/{folder.name}"


def stored_record(folder):
    (path,) = folder.glob("result-*.npz")
    with np.load(path) as arrays:
        return record_in(dict(arrays))


def parts_in(record):
    """The tag and the fields of each stored class."""
    if isinstance(record, Mapping):
        if len(record) == 1:
            ((tag, fields),) = record.items()
            if tag in PARTS and isinstance(fields, Mapping):
                yield tag, fields
        record = list(record.values())
    for child in record if isinstance(record, list | tuple) else ():
        yield from parts_in(child)


def classes_of(version):
    folders = [folder for folder in ANSWERS if folder.parent.name == f"format-{version}"]
    return {tag for folder in folders for tag, _ in parts_in(stored_record(folder))}


def test_every_stored_class_is_in_some_fixture():
    assert len(classes_of(5)) == 56  # all that its release could write
    assert classes_of(FORMAT) == set(PARTS)


def test_the_newest_format_is_pinned():
    assert {path.parent.name for path in NEWEST.glob("*/run.json")} == {*PINNED, *STOPPED, *EXACT}
    for name in [*PINNED, *STOPPED, *EXACT]:
        assert manifest(NEWEST / name)["format"] == FORMAT
        assert manifest(NEWEST / name)["provenance"]["key"] == [0, 0]


@pytest.mark.parametrize("folder", ANSWERS, ids=label)
def test_a_stored_answer_opens_whole_and_can_be_saved_again(folder, tmp_path):
    before = stored_record(folder)
    gl.load(folder).save(tmp_path)
    after = stored_record(tmp_path)
    for name in ("samples", "simulations", "num_simulations", "weights", "warnings"):
        np.testing.assert_equal(after.get(name), before.get(name))
    assert gl.load(tmp_path).provenance == before.get("provenance", {})
    assert sorted(dict(parts_in(after))) == sorted(dict(parts_in(before)))


@pytest.mark.parametrize("folder", FITS, ids=label)
def test_a_stored_fit_gives_the_densities_that_it_gave(folder):
    recorded = json.loads(folder.with_name("densities.json").read_text())[folder.name]
    assert np.ptp(recorded) > 0.1
    np.testing.assert_allclose(densities(folder), recorded, atol=2e-3)


@pytest.mark.parametrize("name", ["sample", "smc", pytest.param("infer", marks=pytest.mark.long)])
def test_a_stopped_run_continues(name, tmp_path):
    folder = shutil.copytree(NEWEST / name, tmp_path / name)
    before = manifest(folder)
    entry_point, options, _ = STOPPED[name]
    simulator = Simulator()
    result = listen(entry_point, 0, normal_mean(simulator), checkpoint=folder, **options)[0]
    new = result.num_simulations - before["executed"]
    assert 0 < new <= simulator.calls <= new + CALLS_REPEATED
    mean, variance = normal_posterior()
    if name == "infer":
        assert_learnt(result.samples["theta"], mean, variance**0.5, 1000)
    else:
        assert_moments(result.samples["theta"], mean, variance**0.5)
    assert manifest(folder)["begun"] == before["begun"]
    assert gl.load(folder).provenance["date"] != before["provenance"]["date"]


def test_an_exact_answer_opens_and_a_stopped_exact_run_continues(tmp_path):
    finished = gl.load(NEWEST / "exact-finished", model=drifting_model())
    folder = shutil.copytree(NEWEST / "exact-stopped", tmp_path / "run")
    resumed = gl.infer(0, drifting_model(), checkpoint=folder, progress=False)
    for posterior in finished, resumed:
        assert_exact(posterior, "mean", *drifting_posterior())
