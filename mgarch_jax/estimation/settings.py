"""Every number that tunes the search and its solvers. Losses are in points of log-likelihood."""

from typing import NamedTuple


class SearchSettings(NamedTuple):
    # Optima
    kept_optima: int = 8
    # They are told apart by their height, which sign flips and flat directions do not change.
    same_height: float = 0.02
    # One no further below the best than this is worth finishing, and is a sign of others.
    rival_within: float = 10.0
    # A failed run displaces a verified optimum only if it is clearly higher.
    failure_handicap: float = 0.01
    # Ties go to the earlier start, so that rounding does not choose between them.
    tie: float = 1e-7

    # How many starts. Rivals thin out as rows are added: a short sample takes this many restarts
    # even if they all agree, and a longer one fewer, as the inverse square.
    short_rows: int = 1000
    restarts_if_short: int = 120
    fewest_restarts: int = 5
    # With many parameters a longer sample is still short.
    short_rows_per_parameter: int = 90
    longest_short: int = 2400
    # A model gets a hop for each parameter beyond the usual, until its rows thin those out too.
    usual_parameters: int = 4
    most_hops: int = 6
    hops_without_restarts: int = 4
    hopping_rows: int = 2500
    most_starts_per_parameter: int = 16
    # In numbers passed over. A problem too large for it still gets a few starts.
    budget: float = 6e8
    starts_beyond_budget: int = 6
    # A joint fit has this much less of it after a pilot that searched the same model in stages.
    thrift_after_pilot: int = 30

    # Hops
    hop_every: int = 5
    # The spread of a long hop, in the log distance from a bound or else in the coordinate.
    bounded_spread: float = 1.5
    free_spread: float = 0.08
    short_hop: float = 0.4
    # A sign is changed where a standard normal draw exceeds this.
    flip_above: float = 0.8

    # Coarse runs. They stop within this many squared standard errors of an optimum.
    coarse_tolerance: float = 1e-2
    # They may be eased this far, and their losses still be compared with those of the optima.
    mild_ease: float = 1e-2
    # With more parameters, half of a restart's full steps overshoot, so it gets a trust region. In
    # a short sample, the way to the highest optimum also often crosses a plateau.
    few_parameters: int = 16
    patience_per_parameter: float = 0.5
    # BFGS makes most of its gain in about as many steps as there are parameters, and these more.
    steps_beyond_size: int = 4
    # The weight of the past in the moving average of each step's gain.
    gain_memory: float = 0.7

    # BFGS. Beyond this size, factorising a dense matrix at every step costs more than the loss.
    largest_dense: int = 1500
    rounds: int = 12
    steps_per_round: int = 60
    steps_per_parameter: int = 6
    most_rejections: int = 20
    armijo: float = 1e-4
    wolfe: float = 0.9
    powell_damping: float = 0.2
    # What a rejected step is cut to: at least, at most, and if its loss is not finite.
    backtracking: tuple[float, float, float] = 0.1, 0.5, 0.25
    trust_growth: float = 1.5
    # Heavy tails inflate the outer product in all directions, so the first steps shrink it whole.
    rescaled_steps: int = 3
    least_rescaling: float = 0.2
    most_drift: float = 4.0
    # How far to move a start with no scores at all, such as a matrix of zeros: it may be a saddle.
    nudge: float = 0.02
    # A step goes at most this share of the way to a bound, unless it is as close as `snap`.
    fraction_to_bound: float = 0.9
    snap: float = 1e-4
    # Distances from a bound are measured from this far beyond it, which leaves it within reach.
    overhang: float = 0.01
    # In lanes, a test that takes a pass of its own costs as much as about three steps.
    steps_per_costly_test: int = 4

    # The test of an optimum. Coordinates are free of units, so `damping` is the curvature of a loss
    # that barely changes over their whole plausible range. It keeps flat directions defined.
    damping: float = 1.0
    flat: float = 1e-4
    # At a kink it mixes the latest gradients from within this many squared standard errors.
    bundle_size: int = 8
    kink_radius: float = 1e-6
    mixing_steps: int = 60

    # Optax. A start on a bound, or on a saddle at zero, has no gradient to leave by.
    optax_rounds: int = 100
    optax_steps_per_round: int = 100
    optax_offset: float = 1e-3


SETTINGS = SearchSettings()
