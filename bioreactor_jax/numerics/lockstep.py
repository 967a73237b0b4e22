"""Run routines that each ask one question at a time, and answer the questions of all as one batch."""

import contextlib
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

Question = TypeVar("Question")
Reply = TypeVar("Reply")
Outcome = TypeVar("Outcome")

MOST_AT_ONCE = 32


def in_lockstep(
    tasks: Sequence[Callable[[Callable[[Question], Reply]], Outcome]],
    answer: Callable[[list[Question]], Sequence[Reply]],
    done: Callable[[int], None],
) -> list[Outcome]:
    """Run the tasks and return their outcomes. Each task is passed the function with which it asks its questions.

    Each has its own thread, since that is the only way to pause a library's routine. `answer` runs in the caller's
    thread, and is given the same batches on every run.
    """
    if len(tasks) == 1:
        outcome = tasks[0](lambda question: answer([question])[0])
        done(1)
        return [outcome]
    questions: queue.SimpleQueue[tuple[int, list[Question]]] = queue.SimpleQueue()
    replies: list[queue.SimpleQueue[list[Reply]]] = [queue.SimpleQueue() for _ in tasks]

    def run(number: int) -> Outcome:
        def ask(question: Question) -> Reply:
            questions.put((number, [question]))
            if not (reply := replies[number].get()):
                raise CancelledError
            return reply[0]

        try:
            return tasks[number](ask)
        finally:
            questions.put((number, []))

    with ThreadPoolExecutor(MOST_AT_ONCE) as pool, contextlib.ExitStack() as cleanup:
        for waiting in replies:
            cleanup.callback(waiting.put, [])
        futures, left = [pool.submit(run, number) for number in range(len(tasks))], len(tasks)
        while left:
            asked: dict[int, Question] = {}
            while len(asked) < min(left, MOST_AT_ONCE):
                number, question = questions.get()
                if question:
                    asked[number] = question[0]
                else:
                    left -= 1
                    done(1)
            for number, reply in zip(sorted(asked), answer([asked[number] for number in sorted(asked)]), strict=True):
                replies[number].put([reply])
        return [future.result() for future in futures]
