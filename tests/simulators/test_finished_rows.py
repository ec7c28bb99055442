"""Simulations are handed over as they end, whatever stops the rest."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import glabcjax as gl
from glabcjax.simulators.dispatch import orders
from tests.helpers import NORMAL_PRIOR

KEYS = np.arange(80, dtype=np.uint32).reshape(40, 2)


def outputs(fn, on_done=None, summary=None, **options):
    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(fn, **options), [0.0, 1.0], summary=summary)
    pieces = []

    def keep(*piece):
        pieces.append(piece)
        if on_done:
            on_done(*piece)

    with model.engine.simulator.working() as dispatch:
        order = model.engine.order(KEYS, {"theta": np.arange(40.0)}, model, True, keep)
        dispatch.wait(lambda: order.is_done)
    index, *columns = map(np.concatenate, zip(*pieces))
    return [column[index.argsort()] for column in columns]


def pair(rng, params):
    theta = params["theta"]
    return np.stack([np.where(theta == 3, np.nan, theta), rng.normal(theta)], axis=-1)


@pytest.mark.parametrize("summary", [None, np.sum, jnp.sum])
@pytest.mark.parametrize("how", ["here", "batched", "threads"])
def test_each_row_is_handed_over_once_and_no_draw_changes(monkeypatch, summary, how):
    pieces = []

    def on_done(*piece):
        assert threading.current_thread() is threading.main_thread()
        pieces.append(piece)

    options = {"batched": True, "batch_size": 4} if how == "batched" else {}
    expected = outputs(pair, None, summary, **options)
    monkeypatch.setattr(orders, "SECONDS_HERE", -1)
    monkeypatch.setattr(orders, "SECONDS_AWAY", -1)
    with ThreadPoolExecutor(2) as threads:
        executor = threads if how == "threads" else None
        returned = outputs(pair, on_done, summary, executor=executor, **options)
    assert len(pieces) == (10 if how == "batched" else 40)
    index, *handed = map(np.concatenate, zip(*pieces))
    assert sorted(index) == list(range(40))
    for whole, final, piecewise in zip(expected, returned, handed):
        np.testing.assert_array_equal(final, whole)
        np.testing.assert_array_equal(piecewise, whole[index])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("workers", [0, 3])
def test_what_ended_before_an_exception_is_handed_over(error, workers):
    ended = []
    handed = []

    def fragile(rng, params):
        if params["theta"] == 7:
            raise error
        time.sleep(0.002)
        ended.append(int(params["theta"]))
        return pair(rng, params)

    with ThreadPoolExecutor(3) as threads, pytest.raises(error):
        executor = threads if workers else None
        outputs(fragile, lambda index, *_: handed.extend(index), executor=executor)
    assert sorted(handed) == sorted(ended) and {5, 6} <= set(handed)


def test_the_callback_can_stop_the_run(monkeypatch):
    calls = []

    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(orders, "SECONDS_HERE", -1)
    with pytest.raises(InterruptedError):
        outputs(lambda rng, params: calls.append(0) or pair(rng, params), stop)
    assert len(calls) == 1


@pytest.mark.parametrize("options", [{}, {"timeout": 60, "on_error": "reject"}])
def test_workers_hand_over_what_they_ended_and_not_what_was_cut_short(tmp_path, options):
    def stalling(rng, params):
        row = int(params["theta"])
        if row == 3:  # in the middle of the first chunk
            (tmp_path / "stalled").touch()
            time.sleep(60)
        if row == 20:
            while not (tmp_path / "stalled").exists():
                time.sleep(0.01)
            raise KeyboardInterrupt
        (tmp_path / str(row)).touch()
        return [0.0, 0.0]

    handed = []
    with pytest.raises(KeyboardInterrupt):
        outputs(stalling, lambda index, *_: handed.extend(index), executor=2, **options)
    ended = {int(path.name) for path in tmp_path.iterdir() if path.name.isdigit()}
    assert {0, 1, 2, 19} <= set(handed) <= ended and len(handed) >= len(ended) - 1


def test_a_crash_loses_no_other_chunk():
    def lethal(rng, params):
        return os._exit(1) if params["theta"] == 39 else [0.0, 0.0]

    handed = []
    with pytest.raises(RuntimeError, match="worker process died"):
        outputs(lethal, lambda index, *_: handed.extend(index), executor=1)
    assert sorted(handed) == list(range(39))
