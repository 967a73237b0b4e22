import threading

import pytest

from bioreactor_jax.numerics.lockstep import in_lockstep


def counting(limit):
    return lambda ask: sum(ask(number) for number in range(limit))


def test_questions_come_in_batches_of_those_that_still_ask():
    batches, finished = [], []

    def answer(questions):
        batches.append(len(questions))
        return [2 * question for question in questions]

    assert in_lockstep(list(map(counting, range(40))), answer, finished.append) == [n * (n - 1) for n in range(40)]
    assert max(batches) == 32 and sum(finished) == 40


def test_an_interrupt_leaves_no_thread_behind():
    def answer(questions):
        raise KeyboardInterrupt

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        in_lockstep(list(map(counting, range(40))), answer, lambda _: None)
    assert threading.active_count() == before
