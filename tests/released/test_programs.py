"""The first of the generated programs, against what each release made of them."""

import json

import differential
import programs
import pytest
from support import further

RECORDED = json.loads(differential.RECORD.read_text())
BY_SEED = list(zip(*RECORDED.values(), strict=True))
ANSWERED = [seed for seed, each in enumerate(BY_SEED) if any(map(programs.has_answer, each))]


@pytest.mark.lenient
@pytest.mark.parametrize("seed", [*ANSWERED[:15], *further(*ANSWERED[15:])])
def test_a_program_keeps_its_answer(seed):
    now = programs.outcome(seed)
    for release, outcomes in RECORDED.items():
        assert not programs.has_broken(seed, outcomes[seed], now), (
            release,
            programs.describe(seed),
        )


def test_the_record_holds_every_release_and_shows_the_breaks_of_0_3():
    assert list(RECORDED) == list(differential.RELEASES)
    seeds = range(differential.RECORDED)
    assert sum(map(programs.has_broken, seeds, RECORDED["0.2.0"], RECORDED["0.3.0"])) >= 3


@pytest.mark.parametrize("now", ["raised TypeError", "hung", "crashed", "not finite", 0.05])
def test_each_kind_of_break_counts(now):
    assert programs.has_broken(0, 1e-9, now) and not programs.has_broken(0, "raised TypeError", now)
