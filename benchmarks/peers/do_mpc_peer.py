"""The predictive controller with do-mpc: collocation and IPOPT, with the settings of its own example."""

import warnings
from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.feeding import CONTROLLED, SCENARIOS

with warnings.catch_warnings(action="ignore"):  # About its optional parts.
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning)


def predictive(periods: int, scenarios: bool) -> Callable:
    model = do_mpc.model.Model("continuous")
    state = [model.set_variable("_x", name) for name in CONTROLLED.initial]
    given = {"F": model.set_variable("_u", "F")} | {name: model.set_variable("_p", name) for name in SCENARIOS}
    slopes = CONTROLLED.drift(CONTROLLED.scope(state, given))
    ode = {"x": casadi.vertcat(*state), "p": casadi.vertcat(*given.values()), "ode": casadi.vertcat(*slopes)}
    plant = casadi.integrator("plant", "cvodes", ode, 0, 1, {"reltol": 1e-8, "abstol": 1e-10})
    for name, slope in zip(CONTROLLED.initial, slopes, strict=True):
        model.set_rhs(name, slope)
    model.setup()

    controller = do_mpc.controller.MPC(model)
    controller.set_param(n_horizon=20, n_robust=int(scenarios), t_step=1.0, collocation_deg=2, collocation_ni=2)
    controller.settings.supress_ipopt_output()
    controller.set_objective(mterm=-model.x["P"], lterm=-model.x["P"])
    controller.set_rterm(F=1.0)
    for name, (low, high) in {"X": (0, 3.7), "S": (-0.01, np.inf), "P": (0, 3), "V": (0, np.inf)}.items():
        controller.bounds["lower", "_x", name], controller.bounds["upper", "_x", name] = low, high
    controller.bounds["lower", "_u", "F"], controller.bounds["upper", "_u", "F"] = 0, 0.2
    values = {name: list(dict.fromkeys(own))[: 3 if scenarios else 1] for name, own in SCENARIOS.items()}
    controller.set_uncertainty_values(**values)
    controller.setup()

    def run() -> float:
        now = np.array(list(CONTROLLED.initial.values()), float)
        controller.reset_history()
        controller.x0, controller.u0 = now, np.zeros(1)
        controller.set_initial_guess()
        for _ in range(periods):
            now = plant(x0=now, p=[controller.make_step(now).item(), 0.4, 200])["xf"].full().ravel()
        return now[2]

    return run
