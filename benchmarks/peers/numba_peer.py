"""Scalar loops on all cores, with a generator for each thread. Each is written out for its model, as by hand."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks import problem
from benchmarks.problem import LEAP, SCHEMES, SENSOR_SD, SIZE, START, STEP, STEPS_PER_READING, Scheme, moments

THREADS = numba.get_num_threads()
serial = numba.njit(fastmath=True, error_model="numpy", nogil=True)

_LOOP = """
def move(states, generator, length, size):
    one = 1 / size
    for path in range(len(states)):
        {own} = {row}
        time = 0.0
        for step in range({steps}):
            {names} = {clipped}
            {rates} = {formulas}
{body}
        {row} = {own}
"""


def _compiled(scheme: Scheme, steps: str, body: list[str]) -> Callable:
    """`body` is one step. It reads the rates a0, a1, ..., and changes the state, whose names start with `own_`."""
    source = _LOOP.format(
        steps=steps,
        names=", ".join(scheme.start),
        own=", ".join(f"own_{name}" for name in scheme.start),
        row=", ".join(f"states[path, {column}]" for column in range(len(scheme.start))),
        clipped=", ".join(f"max(own_{name}, 0.0)" for name in scheme.start),
        rates=", ".join(f"a{number}" for number in range(len(scheme.channels))),
        formulas=", ".join(scheme.channels),
        body="\n".join(" " * 12 + line for line in body),
    )
    names: dict[str, Any] = {"np": np}
    exec(source, names)
    move = serial(names["move"])

    @numba.njit(parallel=True)
    def on_all_threads(states: np.ndarray, generators: Any, length: float, size: float) -> None:
        for thread in numba.prange(THREADS):
            first, last = len(states) * np.int64(thread) // THREADS, len(states) * np.int64(thread + 1) // THREADS
            move(states[first:last], generators[np.int64(thread)], length, size)

    return on_all_threads


def _jump(jump: dict[str, float], amount: str) -> str:
    return "; ".join(f"own_{name} += {step} * {amount}" for name, step in jump.items())


def _in_steps(scheme: Scheme, firings: str) -> Callable:
    body = [f"n = {firings.format(f'a{k}')}; {_jump(jump, 'n')}" for k, jump in enumerate(scheme.channels.values())]
    return _compiled(scheme, "int(length)", body)


def _euler_maruyama(scheme: Scheme) -> Callable:
    return _in_steps(scheme, f"{{0}} * {STEP} + np.sqrt({{0}} * {STEP / SIZE}) * generator.standard_normal()")


def _generators() -> Any:
    return numba.typed.List(np.random.default_rng(0).spawn(THREADS))


def _ensemble(scheme: Scheme, move: Callable, paths: int, length: float, size: float) -> Callable:
    def run() -> np.ndarray:
        states = np.tile(list(scheme.start.values()), (paths, 1))
        move(states, _generators(), float(length), size)
        return moments(states)

    return run


def diffusion(model: str, paths: int, steps: int) -> Callable:
    return _ensemble(SCHEMES[model], _euler_maruyama(SCHEMES[model]), paths, steps, SIZE)


def tau_leap(model: str, paths: int, steps: int, size: float) -> Callable:
    move = _in_steps(SCHEMES[model], f"np.random.poisson({{0}} * {size * LEAP}) * one")
    return _ensemble(SCHEMES[model], move, paths, steps, size)


def gillespie(model: str, paths: int, size: float) -> Callable:
    jumps = list(SCHEMES[model].channels.values())
    edges = [" + ".join(f"a{k}" for k in range(number + 1)) for number in range(len(jumps))]
    tests = [f"{'elif' if number else 'if'} level < {edge}" for number, edge in enumerate(edges[:-1])] + ["else"]
    body = [
        f"total = {edges[-1]}",
        "time += generator.standard_exponential() * one / total",
        "if time > length: break",
        "level = generator.random() * total",
        *(f"{test}: {_jump(jump, 'one')}" for test, jump in zip(tests, jumps, strict=True)),
    ]
    return _ensemble(SCHEMES[model], _compiled(SCHEMES[model], "2**62", body), paths, 1.0, size)


def particle_filter(particles: int, readings: int) -> Callable:
    move, data = _euler_maruyama(problem.DIGESTER), problem.readings(readings)

    @serial
    def run(count: int, data: np.ndarray, generators: Any) -> float:
        states, spare, edges, log_likelihood = np.empty((count, 4)), np.empty((count, 4)), np.empty(count), 0.0
        states[:] = np.array(START)
        for reading in data:
            move(states, generators, float(STEPS_PER_READING), SIZE)
            for index in range(count):
                first = (reading[0] - states[index, 1]) / SENSOR_SD[0]
                second = (reading[1] - states[index, 3]) / SENSOR_SD[1]
                edges[index] = -0.5 * (first**2 + second**2)
            top, total = edges.max(), 0.0
            for index in range(count):
                total += np.exp(edges[index] - top)
                edges[index] = total
            log_likelihood += top + np.log(total / count / (2 * np.pi * SENSOR_SD[0] * SENSOR_SD[1]))
            shift, ancestor = generators[0].random(), 0
            for index in range(count):
                while edges[ancestor] < (index + shift) * (total / count) and ancestor < count - 1:
                    ancestor += 1
                for column in range(4):
                    spare[index, column] = states[ancestor, column]
            states, spare = spare, states
        return log_likelihood

    return lambda: run(particles, data, _generators())
