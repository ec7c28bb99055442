import numpy as np
import pytest

from glabcjax.adaptation.search import best, esjd, sequential_search
from glabcjax.adaptation.tolerance import count_alive, weigh_alive


def test_both_alive_rules_keep_a_share_alpha():
    distances = np.arange(1.0, 1001)
    assert count_alive(distances, 500, 0.8, 0, 10) == 400
    assert count_alive(distances, 500, 0.8, 450, 10) == 450
    assert count_alive(distances, 11, 0.5, 0, 10) == 10
    assert weigh_alive("uniform", distances, 500, 0.8) == pytest.approx(400, rel=0.011)
    # A Gaussian's total over evenly spread distances is in proportion to its width.
    assert weigh_alive("gaussian", distances - 1, 100, 0.5) == pytest.approx(50, rel=0.02)


def test_the_rule_steps_over_ties():
    assert weigh_alive("uniform", np.repeat([0.0, 1.0], [10, 990]), 1.0, 0.5) < 1


def test_esjd_is_a_geometric_mean():
    assert esjd(np.diag([2.0, 8.0])) == pytest.approx(4)
    assert esjd(np.diag([2.0, 0.0])) == 0


def test_the_search_narrows_onto_the_best_cost_adjusted_point():
    def measure(gamma, batch_size, step_size):  # ESJD alone would take the largest batch
        return batch_size**2 / (100 + batch_size**2) * (1 - (gamma - 0.3) ** 2), batch_size

    def settings(unit):
        return unit[0], round(1 + 49 * unit[1]), 1.0

    trials = sequential_search(settings, measure, 2, 6, 12, np.random.default_rng(0))
    assert best(trials).gamma == pytest.approx(0.3, abs=0.05)
    assert best(trials).batch_size in (9, 10, 11)
    assert np.ptp([trial.gamma for trial in trials if trial.round == 5]) < 1 / 32
