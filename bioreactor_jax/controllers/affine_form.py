"""Derive y' = (a₀ + θᵀa) + (b₀ + θᵀb) u from the scheme: the form of every first-order adaptive law."""

import functools
from typing import TYPE_CHECKING, NamedTuple

from bioreactor_jax.analysis.sensor_forms import SensorForm, sensor_forms
from bioreactor_jax.analysis.stoichiometry import biomasses, check_constant_yields, generic
from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model.expression import ONE, ZERO, Expression
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics.ranks import independent_rows
from bioreactor_jax.observers.balances import Balances, Reconstruction
from bioreactor_jax.observers.kinetics import Kinetics, Wish, kinetics_of, lacking_sensors, reading_of
from bioreactor_jax.observers.regression import Regression, regression

if TYPE_CHECKING:
    from sympy import Expr


class AffineForm(NamedTuple):
    kinetics: Kinetics
    reconstruction: Reconstruction
    regression: Regression  # Its two terms are the drift of the output, and the gain of the input.
    output: Expression


@functools.lru_cache(maxsize=256)
def affine_form(
    structure: Structure,
    output: Expression,
    input: str,
    wanted: Wish,
    fast: tuple[str, ...],
    sensors: tuple[str, ...],
    given: tuple[str, ...],
) -> AffineForm:
    for title in set(fast).difference(structure.declaration["species"]):
        raise unknown("species", title, structure.declaration["species"])
    if structure.reactions:
        check_constant_yields(structure, "adaptive control")
    forms = sensor_forms(structure, sensors) if sensors else []
    flow = next(
        (form for form in forms if form.kind == "reactions" and structure.sensors[form.column].measures == output), None
    )
    # If a biomass cannot be reconstructed, the whole rate is taken as the unknown.
    whole = wanted._replace(per=tuple((reaction.name, ONE) for reaction in structure.reactions))
    for attempt in [wanted, *[whole] * (wanted.per is None and flow is None)]:
        kinetics = kinetics_of(structure, attempt)
        if flow is not None:
            kinetics = kinetics._replace(
                unknown=(*kinetics.unknown, f"{flow.name}_trend"), nominal=(*kinetics.nominal, ZERO)
            )
        balances = Balances(structure, kinetics, forms, given, [input])
        value, slope = _of_gas_flow(balances, flow) if flow else _of_states(balances, output, fast, forms)
        value, slope = balances.measurable(value), balances.measurable(slope)
        if value is not None and slope is not None and not balances.algebra.reads(value) & balances.unknown:
            break
    else:
        raise InputError(
            f"there are too few sensors: the balance of {spelled(output)} needs species that "
            f"{', '.join(sensors) or 'no sensors'} do not "
            f"reveal.{lacking_sensors(generic(structure), sensors)} Or pass an estimator."
        )
    algebra = balances.algebra
    parts = algebra.grouped(slope, [input])
    if parts.keys() - {1, algebra.symbol(input)}:
        raise InputError(
            f"{input} does not enter the balance of {spelled(output)} linearly. Use the linearising controller."
        )
    if algebra.symbol(input) not in parts:
        raise InputError(
            f"the input {input} cannot reach the output {spelled(output)} in one step, as an adaptive law needs. "
            "Name the "
            "`fast` species that lie between them, or use the linearising controller with an estimator of the rates."
        )
    found = regression(balances, [parts.get(1, 0), parts[algebra.symbol(input)]])
    return AffineForm(kinetics, balances.reconstruction(), found, balances.formula(value))


def _of_states(
    balances: Balances, output: Expression, fast: tuple[str, ...], forms: list[SensorForm]
) -> "tuple[Expr, Expr]":
    """Return the output and its time derivative, for an output that is a formula of the states.

    Measured rates, and the balances of fast species, replace as many rate laws as they can.
    """
    algebra, structure, sympy = balances.algebra, balances.structure, balances.algebra.sympy
    value = algebra(output)
    if algebra.reads(value, hidden=True) & structure.moving or algebra.reads(value) & {*fast, *structure.timed}:
        raise InputError(
            f"the output {spelled(output)} must be a sum or product of states that are not `fast`, or a sensor of "
            "one reaction's rate. For any other, use the linearising, the predictive or the PI controller."
        )
    zeros = {algebra.symbol(title): 0 for title in fast}
    transport, rates = balances.transport.xreplace(zeros), balances.rates.copy()
    equations = [(row.yields, row.transport) for row in balances.rows if row.form.kind == "reactions"]
    for title in fast:
        index = structure.states.index(title)
        used = any(title in dict(reaction.reactants) for reaction in structure.reactions)
        if not used and not any(symbol.startswith("reading.") for symbol in algebra.reads(transport[index])):
            raise InputError(
                f"{title} is a fast product, so its outflow must be a [transfers] rate that a sensor measures."
            )
        equations.append((balances.yields[index, :], transport[index]))
    if equations:
        left, right = (
            sympy.Matrix.vstack(*(row for row, _ in equations)),
            -sympy.Matrix([term for _, term in equations]),
        )
        rows = independent_rows(algebra.numbers(left))
        # The reactions that use a fast substrate go first, since their kinetics no longer hold.
        order = sorted(
            range(len(rates)), key=lambda column: not dict(structure.reactions[column].reactants).keys() & set(fast)
        )
        fixed = independent_rows(algebra.numbers(left)[rows].T, order)
        for index in fixed:
            rates[index] = 0
        for index, rate in zip(
            fixed, left[rows, fixed].LUsolve((right - left * rates)[rows, :]) if rows else (), strict=True
        ):
            rates[index] = sympy.cancel(rate)
    return value, (sympy.Matrix([value]).jacobian(algebra.states) * (balances.yields * rates + transport))[0]


def _of_gas_flow(balances: Balances, flow: SensorForm) -> "tuple[Expr, Expr]":
    """Return the output and its time derivative, for a measured gas flow.

    The flow is a multiple of one rate, so its reading replaces that reaction's biomass. The extra unknown `NAME_trend`
    is the relative rate of change of the unknown in that rate.
    """
    algebra, structure, sympy = balances.algebra, balances.structure, balances.algebra.sympy
    model = (algebra.matrix([list(flow.weights)], len(flow.weights)) * balances.rates)[0]
    living = [symbol for symbol in map(algebra.symbol, biomasses(structure)) if symbol in model.free_symbols]
    single = sum(weight != ZERO for weight in flow.weights) == 1 and len(living) == 1
    if (
        not single
        or algebra.reads(model, hidden=True) & structure.moving
        or living[0] in sympy.cancel(model / living[0]).free_symbols
    ):
        raise InputError(
            f"to regulate '{flow.name}', it must be one reaction's rate, estimated `per` its biomass or per "
            "substrate times biomass."
        )
    reading = algebra(reading_of(flow))
    slope = (sympy.Matrix([model]).jacobian(algebra.states) * (balances.yields * balances.rates + balances.transport))[
        0
    ]
    slope = sympy.expand(slope.subs(living[0], sympy.cancel(reading * living[0] / model)))
    return reading + algebra(flow.offset), slope + algebra.symbol(f"{flow.name}_trend") * reading
