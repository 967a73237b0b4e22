"""The right answers, from NumPy and SciPy alone. The balances are written a second time here, in the plain units.

Moments at which something jumps are known in closed form or located as roots, and no step crosses one.
"""

import copy
import functools
import math
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from tests.invariance.reactors import HORIZON

STATES = ("X", "S", "P", "Q", "N", "V", "P_lagged")
X, S, P, Q, N, V, LAGGED = range(len(STATES))
COUNT = len(STATES)
SENSORS = ("X", "S", "P")
LONGEST_STEP = 0.1
IMAGINARY_STEP = 1e-100


def jacobian(function, state):
    """By a complex step, which has no error of truncation or of cancellation."""
    return function(state[:, None] + 1j * IMAGINARY_STEP * np.eye(COUNT)).imag / IMAGINARY_STEP


class Course:
    """A reactor on its way. With `noisy` it carries the covariance of the linear noise approximation too."""

    def __init__(self, reactor, noisy=False):
        self.reactor, self.has, self.numbers, self.noisy = reactor, reactor.features, reactor.numbers, noisy
        numbers = self.numbers
        self.time, self.state, self.covariance = 0.0, np.zeros(COUNT), np.zeros((COUNT, COUNT))
        for name in reactor.species:
            self.state[STATES.index(name)] = numbers[f"{name}.initial"]
        self.state[V], self.state[LAGGED] = numbers["volume"], numbers["P.initial"]
        self.covariance[X, X], self.covariance[S, S] = numbers["X.sd"] ** 2, numbers["S.sd"] ** 2
        levels = {"turbidostat": numbers["X_high"], "band": numbers["band_start"], "switch": numbers["X_switch"]}
        self.levels = {name: level for name, level in levels.items() if name in self.has}
        self.above = {name: self.state[X] > level for name, level in self.levels.items()}
        self.calendar, self.crossings = self.known_moments(), []
        self.within = 0.0  # A time inside the present stretch, which tells the side of every switch in time.
        if "steady" in self.has:
            moving = [STATES.index(name) for name in reactor.states]
            spread = np.eye(COUNT)[:, moving]
            self.state[moving] += fsolve(
                lambda shift: self.drift(0, self.state + spread @ shift)[moving], 0 * spread[0]
            )

    def known_moments(self):
        """Rows of (time, what happens), in order."""
        numbers, period = self.numbers, self.numbers["period"]
        phases = {
            "bolus": [numbers["opening"]],
            "harvest": [math.asin(numbers["crest"]) / (2 * math.pi)],
            "daylight": [0.25, 0.5, 0.75, 1],
            "pulses": [numbers["pulse_phase"] + side * numbers["pulse_share"] for side in (-1, 1)],
        }
        cycles = range(math.ceil(2 * HORIZON / period))
        times = {name: [(cycle + phase) * period for cycle in cycles for phase in own] for name, own in phases.items()}
        times |= {
            "spike": [numbers["spike_time"] + side * numbers["spike_width"] for side in (-1, 1)],
            "delay": [numbers["delay"]],
            "crash": [numbers["kill_time"]],
            "schedule": [numbers["change_time"]],
            "ramp": [numbers["change_time"]],
            "additions": [numbers["addition_time"]],
        }
        moments = [(time, name) for name in self.has & times.keys() for time in times[name]]
        if "additions" in self.has and self.reactor.flow == "fed-batch":
            moments.append((numbers["dose_time"], "dose"))
        return sorted(moments)

    def balances(self, time, state):
        """The noisy channels as (rate, {state: jump}), and the other terms of the drift as {state: slope}."""
        numbers, has, within = self.numbers, self.has, self.within
        change = numbers["change"] if "schedule" in has and within > numbers["change_time"] else 1
        if "linear" in has:
            growth = numbers["uptake"] * state[S]
        else:
            growth = numbers["mu_max"] * state[X] * state[S] / (numbers["Ks"] + state[S])
        if "daylight" in has:
            growth = growth * (0.5 + 1.5 * max(math.sin(4 * math.pi * time / numbers["period"]), 0))
        channels, smooth = [], {}
        if "delay" not in has or within >= numbers["delay"]:
            channels.append((growth, {X: 1, S: -numbers["substrate_cost"]}))
        making = np.interp(time, [0, numbers["change_time"]], [1, numbers["change"]]) if "ramp" in has else change
        if self.above.get("switch", True):
            channels.append((making * numbers["production"] * state[X], {P: 1, X: -numbers["biomass_cost"]}))
        if "stiff" in has:
            channels += [(numbers["binding"] * state[P], {P: -1, Q: 1}), (numbers["release"] * state[Q], {P: 1, Q: -1})]
        if "crash" in has:
            dying = within < numbers["kill_time"]
            channels.append((numbers["kill" if dying else "regrowth"] * state[N], {N: -1 if dying else 1}))
        if "pulses" in has and abs(within / numbers["period"] % 1 - numbers["pulse_phase"]) < numbers["pulse_share"]:
            channels.append((numbers["pulse_rate"], {S: 1}))
        if "spike" in has and abs(within - numbers["spike_time"]) < numbers["spike_width"]:
            channels.append((numbers["pulse_rate"], {S: 1}))
        if "perfusion" in has:
            swelling = change * numbers["F"] + numbers["side_flow"] - numbers["drain"] - numbers["bleed"]
            swelling -= numbers["evaporation"]
            smooth = {index: -swelling * state[index] / state[V] for index in range(V)} | {V: swelling}
            supply = change * numbers["F"] * numbers["S_in"] + numbers["side_flow"] * numbers["S_side"]
            channels.append((supply / state[V], {S: 1}))
            for index in range(V):
                leaving = numbers["drain"] * (1 - numbers["held_back"] * (index == X)) + numbers["bleed"]
                channels.append((leaving * state[index] / state[V], {index: -1}))
        elif self.reactor.flow != "batch":
            entering = leaving = change * numbers["D"]
            if self.reactor.flow == "fed-batch":
                entering, leaving = change * numbers["F"] / state[V], numbers["drain"] / state[V]
                smooth = {index: (leaving - entering) * state[index] for index in range(V)}
                smooth[V] = (entering - leaving) * state[V]
            channels.append((entering * numbers["S_in"], {S: 1}))
            channels += [(leaving * state[index], {index: -1}) for index in range(V)]
        if "lagged" in has:
            smooth[LAGGED] = (state[P] - state[LAGGED]) / numbers["sensors.P.lag"]
        return channels, smooth

    def drift(self, time, state):
        channels, smooth = self.balances(time, state)
        slope = np.zeros_like(state)
        for rate, jumps in (*channels, (1, smooth)):
            for index, jump in jumps.items():
                slope[index] += rate * jump
        return slope

    def noise(self, time, state):
        """The covariance that is added in a unit of time. A fuller tank holds more molecules."""
        added = np.zeros((COUNT, COUNT))
        for rate, jumps in self.balances(time, state)[0]:
            for row, first in jumps.items():
                for column, second in jumps.items():
                    added[row, column] += rate * first * second
        added /= self.numbers["size"] * state[V] / self.numbers["volume"]
        added[S, S] += ("wiener" in self.has) * self.numbers["agitation"] ** 2
        return added

    def slopes(self, time, packed):
        state = packed[:COUNT]
        if not self.noisy:
            return self.drift(time, state)
        carried = jacobian(lambda state: self.drift(time, state), state) @ packed[COUNT:].reshape(COUNT, COUNT)
        return np.append(self.drift(time, state), carried + carried.T + self.noise(time, state))

    def after(self, happening, state):
        numbers, state = self.numbers, state.copy()
        if happening == "turbidostat":
            state[X] *= numbers["kept"]
            state[S] += numbers["refill"]
        elif happening == "band":
            state[P] += numbers["marker"]
        elif happening == "bolus":
            state[S] += numbers["bolus"]
        elif happening == "harvest":
            state[P] *= numbers["kept"]
        elif happening == "additions":
            state[S] += numbers["addition"]
        elif happening == "dose":
            left = state[V] - numbers["withdrawal"]
            state[:V] *= left
            fed = self.reactor.numbers[
                "S_side" if "perfusion" in self.has else "S_in"
            ]  # Not what a controller has set.
            state[S] += numbers["dose_volume"] * fed
            state[V] = left + numbers["dose_volume"]
            state[:V] /= state[V]
        return state

    def happen(self, happening, at_threshold=False):
        before, slope_before = self.state, self.drift(self.time, self.state)
        carry = jacobian(lambda state: self.after(happening, state), before)
        self.state = self.after(happening, before)
        if self.state[X] != before[X]:
            self.above = {name: self.state[X] > level for name, level in self.levels.items()}
        elif at_threshold:
            self.above[happening] = True
        if at_threshold:
            # The saltation matrix: a path with more X meets the threshold sooner.
            assert slope_before[X] > 0
            carry[:, X] += (self.drift(self.time, self.state) - carry @ slope_before) / slope_before[X]
            self.crossings.append(self.time)
        self.covariance = carry @ self.covariance @ carry.T

    def flow_to(self, end):
        """X rises wherever it meets a level, so the band is entered at its lower edge and only rises are sought."""
        while self.time < end:
            self.within = (self.time + end) / 2
            ahead = [name for name, above in self.above.items() if not above]
            roots = [lambda time, packed, name=name: packed[X] - self.levels[name] for name in ahead]
            for root in roots:
                root.terminal = True
            packed = np.append(self.state, self.covariance if self.noisy else [])
            floors = np.full(len(packed), 1e-16)
            floors[N] = 1e-60
            solution = solve_ivp(
                self.slopes,
                (self.time, end),
                packed,
                "DOP853",
                events=roots,
                rtol=1e-9 if self.noisy else 1e-12,
                atol=floors,
                first_step=min(end - self.time, 1e-3),
                max_step=LONGEST_STEP,
            )
            assert solution.success
            self.time, self.state = solution.t[-1], solution.y[:COUNT, -1]
            if self.noisy:
                self.covariance = solution.y[COUNT:, -1].reshape(COUNT, COUNT)
            for name, found in zip(ahead, solution.t_events, strict=True):
                if len(found):
                    self.happen(name, at_threshold=True)

    def advance(self, end):
        while self.calendar and self.calendar[0][0] < end:
            time, happening = self.calendar.pop(0)
            self.flow_to(time)
            self.happen(happening)
        self.flow_to(end)

    def read_by(self, sensor):
        return LAGGED if sensor == "P" and "lagged" in self.has else STATES.index(sensor)

    def snapshot(self):
        return self.state.copy(), np.sqrt(np.abs(np.diag(self.covariance)))

    def through(self, times):
        rows = []
        for time in times:
            self.advance(time)
            rows.append(self.snapshot())
        return self.table(rows)

    def table(self, rows, **more):
        means, sds = np.transpose(rows, (1, 2, 0))
        return SimpleNamespace(
            mean={name: means[STATES.index(name)] for name in self.reactor.states},
            sd={name: sds[STATES.index(name)] for name in self.reactor.states},
            sensed={name: means[self.read_by(name)] for name in SENSORS},
            **more,
        )


@functools.cache
def solution(reactor, times):
    return Course(reactor).through(times)


@functools.cache
def linear_noise(reactor, times):
    return Course(reactor, noisy=True).through(times)


@functools.cache
def kalman(reactor, times, readings_of=None):
    """The Kalman filter, extended if the reactor is not linear.

    It draws each reading from its own prediction, so that they fit, unless it is given those of another reactor.
    """
    course, random = Course(reactor, noisy=True), np.random.default_rng([reactor.seed, 3])
    readings, rows, log_likelihood = {name: np.zeros(len(times)) for name in SENSORS}, [], 0.0
    for row, time in enumerate(times):
        course.advance(time)
        for name in SENSORS:
            index = course.read_by(name)
            variance = course.covariance[index, index] + course.numbers[f"sensors.{name}.sd"] ** 2
            drawn = random.normal(course.state[index], math.sqrt(variance))
            readings[name][row] = kalman(readings_of, times).readings[name][row] if readings_of else drawn
            surprise, gain = readings[name][row] - course.state[index], course.covariance[index] / variance
            log_likelihood -= (surprise**2 / variance + math.log(2 * math.pi * variance)) / 2
            course.state = course.state + gain * surprise
            course.covariance = course.covariance - variance * np.outer(gain, gain)
        rows.append(course.snapshot())
    return course.table(rows, readings=readings, log_likelihood=log_likelihood, course=course)


def forecast(reactor, times, later):
    return copy.deepcopy(kalman(reactor, times).course).through(later)


@functools.cache
def closed_loop(reactor, times, setpoint, gain, integral_time):
    """S under a PI controller that holds the feed's concentration from each sample to the next. `times` begin at 0."""
    course, rows, integral = Course(reactor), [], reactor.numbers["S_in"]
    for time, following in zip(times, (*times[1:], times[-1]), strict=True):
        course.advance(time)
        rows.append(course.snapshot())
        error = setpoint - course.state[S]
        course.numbers["S_in"] = integral + gain * error
        integral += gain * error * (following - time) / integral_time
    return course.table(rows)


def typical(reactor, name):
    return reactor.numbers[name] or 1.0


def slope(answer, reactor, name, step=1e-5):
    """The change of `answer(reactor)` for a relative change of a number; from the right, if that is zero."""
    value = reactor.numbers[name]
    weights = {-1: -0.5, 1: 0.5} if value else {0: -1.5, 1: 2, 2: -0.5}
    moved = {shift: reactor.changed({name: value + shift * step * typical(reactor, name)}) for shift in weights}
    return sum(weight * answer(moved[shift]) for shift, weight in weights.items()) / step


def sensitivities(reactor, times, names, of="mean"):
    """By state, or by sensor with of="sensed", arrays (times, names) for relative changes."""

    def column(title, name):
        return slope(lambda moved: getattr(solution(moved, times), of)[title], reactor, name)

    titles = getattr(solution(reactor, times), of)
    return {title: np.stack([column(title, name) for name in names], 1) for title in titles}


def information(reactor, times, names):
    """For relative changes."""
    slopes = sensitivities(reactor, times, names, of="sensed")
    weighted = np.vstack([slopes[name] / reactor.numbers[f"sensors.{name}.sd"] for name in SENSORS])
    return weighted.T @ weighted
