"""python -m benchmarks.watching [--write]: a watch after a simulated day and after a month, with a reading every 5 s.

Each is a process of its own, which has taken in its whole log as that grew. Their updates are timed in turns.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from benchmarks.tables import markdown, ratio, rounded, run_parts

PER_DAY, BATCH, ROUNDS, UPDATES = 17_280, 120, 7, 40


def _line(number: int, random: np.random.Generator, steady: dict) -> str:
    readings = (random.normal(steady[name], 0.05) for name in "XS")
    return "{!r},{:.4f},{:.4f}\n".format(number * 5 / 3600, *readings)


def _serve(days: int, pipe: Connection) -> None:
    import bioreactor_jax as bj
    from bioreactor_jax.cli import build_parser, watch

    bj.configure(cache=False)
    random, steady = np.random.default_rng(0), {"X": 4.5, "S": 1.0}
    model = bj.Model(
        time_unit="h",
        reactor={"dilution": 0.2},
        species={"X": {"initial": 4.5, "sd": 0.1}, "S": {"initial": 1, "sd": 0.1, "feed": 10}},
        reactions={"growth": {"equation": "2 S -> X", "rate": "monod(S, 0.4, 1) * X"}},
        noise={"diffusion": {"X": 0.01}},
        sensors={"X": {"sd": 0.05}, "S": {"sd": 0.05}},
    )
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log.csv").open("w", buffering=1) as log:
        bj.save_model(model, Path(folder, "model.toml"))
        words = ["watch", f"{folder}/model.toml", log.name, f"--out={folder}/out", "--horizon=6", "--watch=lost=X < 1"]
        options, rows = build_parser().parse_args(words), 0
        options.typed, sys.stdout = set(), sys.stderr
        log.write("time,X,S\n")
        with watch.opened(options) as session:

            def update(count: int, with_page: bool) -> float:
                nonlocal rows
                log.write("".join(_line(number, random, steady) for number in range(rows, rows + count)))
                rows += count
                options.refresh, began = 0 if with_page else np.inf, time.perf_counter()
                session.round()
                assert session.watcher.journal.count == rows and not session.watcher.problems
                return time.perf_counter() - began

            for number in range(days * PER_DAY // BATCH):
                update(BATCH, number % 18 == 0)
            while pipe.send(None) or pipe.recv():
                seconds = [
                    np.median([update(1, paged) for _ in range(UPDATES // (1 + 9 * paged))]) for paged in (False, True)
                ]
                pipe.send([*seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024])


def watching() -> str:
    context, pipes, workers = multiprocessing.get_context("spawn"), [], []
    for days in (1, 30):
        pipe, other = context.Pipe()
        workers.append(context.Process(target=_serve, args=(days, other)))
        workers[-1].start()
        pipes.append(pipe)
    for pipe in pipes:
        pipe.recv()

    def asked(pipe: Connection) -> list[float]:
        pipe.send(True)
        return [pipe.recv(), pipe.recv()][0]

    day, month = np.transpose([list(map(asked, pipes)) for _ in range(ROUNDS)], (1, 2, 0))
    for pipe, worker in zip(pipes, workers, strict=True):
        pipe.send(False)
        worker.join()
    rows = []
    for title, first, last in zip(
        ("An update (s)", "With the forecast and the page (s)", "Peak memory (MiB)"), day, month, strict=True
    ):
        missed = ", **missed**" * bool(np.median(last / first) > 1.2)
        rows.append([title, rounded(np.median(first)), rounded(np.median(last)), ratio(last, first) + missed])
    return markdown(" | After a day | After a month | The month over the day (target: at most 1.2)", rows)


if __name__ == "__main__":
    run_parts(__doc__, watching)
