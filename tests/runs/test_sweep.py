"""Two random convex problems of each kind, beside SLSQP. `benchmarks.sweep` runs 500."""

import pytest

from benchmarks.sweep.cases import FEASIBLE, is_right, run
from benchmarks.sweep.kinds import KINDS


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_a_random_problem_ends_feasible_at_the_optimum(seed):
    result = run(seed)
    assert is_right(result) and not result["warnings"], result


def test_a_kl_multiplier_does_not_wind_up_while_lr_is_too_high_for_the_limit():
    """This case has a step schedule. A wound-up multiplier ends it far inside its limit."""
    result = run(10_123)
    assert is_right(result), result


@pytest.mark.parametrize("seed", [20_140, 20_472])
def test_restoration_gets_there_with_nearly_dependent_rows(seed):
    """One case has means beside row sums, and one has gaps between groups that differ little."""
    result = run(seed)
    assert result["violation"] <= FEASIBLE, result


@pytest.mark.parametrize("seed", [20_472, 21_209, 30_119, 50_202, 50_260])
def test_multipliers_do_not_wind_up_under_a_limit_below_the_batches_noise(seed):
    """No estimate of these gaps is ever within the limit, even where the true gaps are."""
    result = run(seed)
    assert is_right(result), result


def test_multipliers_do_not_fight_the_mending_of_an_exact_constraint():
    """During this case's warm-up, the rows' sums are mended far faster than Adam moves."""
    result = run(80_101)
    assert is_right(result), result
