"""The learner's choices, in one place. Constants elsewhere only guard the arithmetic."""

import dataclasses
from typing import NamedTuple


class Budget(NamedTuple):
    """What one fit may spend."""

    rows: tuple[int, int]  # to fit to: the least and the most that a cap allows
    elements: int  # rows × outputs, which sets the cap between those
    most_elements: int  # which lowers it further, for the sake of memory
    steps: tuple[int, int]  # of training: the least and the most
    steps_a_row: float  # which sets the steps between those
    judged: int  # held-out data sets that choose the exponents


class ByTrial(NamedTuple):
    """For a model that is learnt one trial at a time."""

    members: int = 2
    width: int = 64
    batch: int = 256
    validation: int = 8192
    rate: float = 1e-2
    round_steps: int = 1500
    last_steps: tuple[int, int] = (2000, 24_000)  # the least and the most
    steps_a_trial: float = 0.2  # which sets the steps between those

    usual_trials: int = 2**19  # of a default budget
    most_trials: int = 2**21  # beyond which more teach nothing, unless that is under:
    fewest_data_sets: int = 200
    least_data_sets: int = 20  # under which a run is refused
    room: int = 2**25  # trials that no run goes beyond, since all are kept
    round_share: float = 0.1  # of the budget
    last_share: float = 0.3  # at least
    round_trials: int = 2**16  # that a round simulates, and its fit takes, at most
    # A design is as wide as the posterior from this many trials, and at least thrice the data's.
    tempered_trials: int = 10
    temper: float = 0.1
    margin: float = 0.5  # of the last design's range, within which earlier trials are learnt from
    settled: float = 0.35  # a change in a design's log width, or in its centre over that width


class FewSimulations(NamedTuple):
    """For a run with too few simulations to train networks on."""

    budget: int = 400  # under which a run is one; from about 600, networks do as well
    judged: int = 128  # the newest rows, which are left out in turn to score a fit
    rows_spent: int = 30  # on choosing scales and kernels, which leaving one out does not allow for
    least_budget: int = 50
    least_successes: int = 12
    first_share: float = 0.25  # of the budget, from the prior
    fewest_first: int = 20
    rounds: int = 8  # at most
    fewest_a_round: int = 6


@dataclasses.dataclass(frozen=True)
class Settings:
    trials: ByTrial = ByTrial()
    few: FewSimulations = FewSimulations()

    # Of every `role_cycle` simulations, these many tune and check. The rest train.
    role_cycle: int = 20
    tuning_rows: int = 2
    checking_rows: int = 1

    # A round's fit takes a few seconds at most, and the last fit about half a minute.
    round_fit: Budget = Budget((4000, 12_000), 2**21, 2**25, (300, 600), 0.1, 256)
    last_fit: Budget = Budget((4000, 2**17), 2**25, 2**26, (1500, 6000), 0.3, 1024)
    late_rounds: int = 4  # the last included, whose fits may take more rows:
    rows_a_parameter: int = 400
    late_elements: int = 2**23
    fewest_rows: int = 200  # taken from the nearest, if the region holds fewer
    elements_a_second: int = 2**20  # that a fit is taken to get through, under a time limit
    fewest_in_a_hurry: int = 200  # rows, however late it is
    least_successes: int = 24  # below which nothing can be fitted
    explosion: float = (
        1e4  # times the nearest rows' gap from the data, beyond which a row is unused
    )
    length_ratio: float = 2.5  # within which data of another length are stretched and learnt from

    members: int = 3  # of an ensemble of networks
    width: int = 48
    depth: int = 3
    most_correlated: int = 20  # outputs whose joint density is learnt; more share one by value
    fewest_alike: int = 13  # outputs that share one too, if they are alike
    steps_a_value: int = 4  # of training that density for the answer, within limits
    value_steps: tuple[int, int] = (2250, 14_000)  # and at least a number between these
    most_independent: int = 256  # outputs that get a density each

    bank: int = 1024  # parameter sets that a held-out data set's own must stand out from
    judged_terms: int = 2**26  # values' densities that one table of scores may evaluate
    slight_flattening: float = 0.65  # a sum of exponents, above which a steep prior undoes it
    hopeless: float = 0.3  # nats behind the best estimator, from which one sits out a round

    rounds: tuple[int, int] = (3, 12)  # more pay for themselves in simulations, but each takes time
    temper: float = 0.5  # proposals follow prior × likelihood^temper, which shows its slopes
    # Long data show each output's slopes only under a wider design, and stay smooth over one. So a
    # proposal's likelihood counts as at most these many outputs.
    tempered_outputs: int = 250
    outside: float = 0.005  # the share of a proposal's Gaussians that lies outside its region
    settled: float = 0.08  # a fall in a proposal's log width at which rounds may be fewer
    moving: float = 0.25  # and one at which the last rounds are put off, if there is
    ample_round: int = 300  # this many simulations for each
    most_rounds: int = 30

    chains: tuple[int, int] = (128, 1024)  # that sample a learned posterior
    values_at_once: int = 2**19  # chains × outputs, which sets the chains between those
    chains_a_parameter: int = 16  # unless these are more
    fewest_for_gradients: int = 12  # parameters, from which local moves may be Hamiltonian
    hard_jumps: float = 0.25  # and the global acceptance under which they are
    leaps: tuple[int, int] = (3, 24)  # that one such move may take
    values_a_leap: int = 2**23  # leaps × chains × outputs, which sets the limit between those
    moves_a_stage: float = 1.5  # by each chain, on average, at each temperature
    moves_a_draw: float = 4.0  # which leave 2% of the draws repeated


SETTINGS = Settings()
