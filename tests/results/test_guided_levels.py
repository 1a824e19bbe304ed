"""Programs that read a run's last level work when an emulator has taken the levels' place."""

import numpy as np

from tests.store import recorded


def test_the_one_level_is_the_best_of_the_draws_from_the_prior():
    result = recorded.run("guided", None)
    (level,), found = result.levels, result.simulations
    drawn = found["distance"][found["stage"] == 0]
    assert not result.chain_levels and level.n_simulations == 0
    assert sorted(level.distances) == sorted(drawn[drawn <= level.tolerance])
    assert level.ancestors == len(level.samples["a"]) == round(0.2 * len(drawn))
    assert np.isclose(level.probability, 0.2)
    assert "level" not in result.facts()["simulations"]
