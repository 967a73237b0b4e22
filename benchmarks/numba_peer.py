"""The workloads as hand-written Numba loops, on two threads with a NumPy generator for each."""

import numba
import numpy as np

from benchmarks.problem import SENSOR_SD, SIZE, START, STEP

inline = numba.njit(fastmath=True, error_model="numpy", inline="always")
serial = numba.njit(fastmath=True, error_model="numpy", nogil=True)
parallel = numba.njit(fastmath=True, error_model="numpy", parallel=True)


def generators(seed: int) -> numba.typed.List:
    return numba.typed.List(np.random.default_rng(seed).spawn(2))


@inline
def _rates(x1, s1, x2, s2):
    x1, s1, x2, s2 = max(x1, 0.0), max(s1, 0.0), max(x2, 0.0), max(s2, 0.0)
    growths = (1.2 * s1 / (7.1 + s1) * x1, 0.74 * s2 / (9.28 + s2 + s2 * s2 / 256) * x2)
    return growths[0], growths[1], 0.2 * x1, 0.4 * s1, 0.2 * x2, 0.4 * s2, 4.0, 32.0


@inline
def _increment(rate, generator):
    return rate * STEP + np.sqrt(rate * (STEP / SIZE)) * generator.standard_normal()


@serial
def _euler_maruyama(states, steps, generator):
    for path in range(len(states)):
        x1, s1, x2, s2 = states[path, 0], states[path, 1], states[path, 2], states[path, 3]
        for _ in range(steps):
            rates = _rates(x1, s1, x2, s2)
            first, second = _increment(rates[0], generator), _increment(rates[1], generator)
            x1 += first - _increment(rates[2], generator)
            s1 += _increment(rates[6], generator) - _increment(rates[3], generator) - 42.14 * first
            x2 += second - _increment(rates[4], generator)
            s2 += _increment(rates[7], generator) - _increment(rates[5], generator) + 116.5 * first - 268 * second
        states[path, 0], states[path, 1], states[path, 2], states[path, 3] = x1, s1, x2, s2


@parallel
def _euler_maruyama_in_halves(states, steps, both):
    half = len(states) // 2
    for thread in numba.prange(2):
        _euler_maruyama(states[thread * half : (thread + 1) * half], steps, both[np.int64(thread)])


def diffusion(paths: int, steps: int) -> np.ndarray:
    states = np.tile(START, (paths, 1))
    _euler_maruyama_in_halves(states, steps, generators(0))
    return states


@parallel
def tau_leap(paths, steps, size, leap):
    states, scale, draw = np.empty((paths, 4)), size * leap, np.random.poisson
    for path in numba.prange(paths):
        x1, s1, x2, s2 = START
        for _ in range(steps):
            rates = _rates(x1, s1, x2, s2)
            first, second = draw(rates[0] * scale), draw(rates[1] * scale)
            x1 += (first - draw(rates[2] * scale)) / size
            s1 += (draw(rates[6] * scale) - draw(rates[3] * scale) - 42 * first) / size
            x2 += (second - draw(rates[4] * scale)) / size
            s2 += (draw(rates[7] * scale) - draw(rates[5] * scale) + 116 * first - 268 * second) / size
        states[path, 0], states[path, 1], states[path, 2], states[path, 3] = x1, s1, x2, s2
    return states


@serial
def _gillespie(states, size, until, generator):
    one = 1 / size
    for row in states:
        (x1, s1, x2, s2), time = START, 0.0
        while True:
            a = _rates(x1, s1, x2, s2)
            total = a[0] + a[1] + a[2] + a[3] + a[4] + a[5] + a[6] + a[7]
            time += generator.standard_exponential() * one / total
            if time > until:
                break
            level = generator.random() * total
            if level < a[7]:  # The most frequent channels come first.
                s2 += one
            elif level < a[7] + a[6]:
                s1 += one
            elif level < a[7] + a[6] + a[5]:
                s2 -= one
            elif level < a[7] + a[6] + a[5] + a[3]:
                s1 -= one
            elif level < total - a[0] - a[1] - a[2]:
                x2 -= one
            elif level < total - a[0] - a[1]:
                x1 -= one
            elif level < total - a[0]:
                x2, s2 = x2 + one, s2 - 268 * one
            else:
                x1, s1, s2 = x1 + one, s1 - 42 * one, s2 + 116 * one
        row[0], row[1], row[2], row[3] = x1, s1, x2, s2


@parallel
def gillespie(paths, size, until, both):
    states, half = np.empty((paths, 4)), paths // 2
    for thread in numba.prange(2):
        _gillespie(states[thread * half : (thread + 1) * half], size, until, both[np.int64(thread)])
    return states


@serial
def particle_filter(count, readings, both):
    states, spare, edges, log_likelihood = np.empty((count, 4)), np.empty((count, 4)), np.empty(count), 0.0
    states[:] = np.array(START)
    for reading in readings:
        _euler_maruyama_in_halves(states, 10, both)
        for index in range(count):
            first, second = (
                (reading[0] - states[index, 1]) / SENSOR_SD[0],
                (reading[1] - states[index, 3]) / SENSOR_SD[1],
            )
            edges[index] = -0.5 * (first**2 + second**2)
        top, total = edges.max(), 0.0
        for index in range(count):
            total += np.exp(edges[index] - top)
            edges[index] = total
        log_likelihood += top + np.log(total / count / (2 * np.pi * SENSOR_SD[0] * SENSOR_SD[1]))
        shift, ancestor = both[0].random(), 0
        for index in range(count):
            while edges[ancestor] < (index + shift) * (total / count) and ancestor < count - 1:
                ancestor += 1
            for column in range(4):
                spare[index, column] = states[ancestor, column]
        states, spare = spare, states
    return log_likelihood
