"""The warning that follows a solve that did not converge."""

import numpy as np

from jdspg._data import labels
from jdspg._machine.runtime import host
from jdspg._machine.runtime.routes import at_once
from jdspg._problem.data import Data
from jdspg._problem.scaled import equilibrated
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution, Status
from jdspg._problem.widening import widen_data
from jdspg._solver.certificate import evidence

MAX_NAMED_VARIABLES = 10
# The `Problem.weight` that can be relied on, in float64 and in float32.
MAX_WEIGHT = {False: 1e6, True: 1e3}
# Variances that are so far apart take a prox with a single step hundreds of iterations.
MAX_SPREAD = 1e4


def refuse_a_false_prox(solution: Solution, data: Data) -> None:
    if not data.extra.trusted and solution.status == Status.INVALID_INPUT:
        raise ValueError(
            "rho: its prox disagrees with its value. prox(V, step) must be the symmetric X that "
            "minimises value(X) + |X - V|^2 / (2 step), where the norm counts both triangles. The "
            "value must be convex, and finite at that X in spite of rounding"
            + ("; as it is entrywise, step is a matrix" if data.extra.entrywise else "")
            + ("; and it must allow the known zeros" if data.zeros is not None else "")
        )


def explain(solution: Solution, data: Data, settings: Settings, names: labels.Labels) -> str:
    """What happened and what to try. Everything must be concrete."""
    status = Status(int(solution.status))
    single = solution.precision.dtype == np.float32
    float64 = "use float64 (jax.config.update('jax_enable_x64', True), and a float64 C)"
    data = host.to_numpy(data)
    target = float(settings.tol) * data.groups * data.n * float(data.unit)
    reached = (
        f"after {int(solution.iterations)} iterations the gap is {float(solution.gap):.3g} "
        f"(target {target:.3g}) and the violation is {float(solution.violation):.3g}"
    )
    if status in (Status.MAX_ITER, Status.STALLED) and (spread := _spread(data)) > MAX_SPREAD:
        advice = (
            f"{reached}. The variances are {spread:.0e} times apart, and the prox takes one step "
            "for all entries. If the penalty is a sum with a term for each entry, set "
            "entrywise = True in its class; otherwise standardise C."
        )
    elif status == Status.MAX_ITER:
        advice = f"{reached}. Raise max_iter or tol, or continue with init=this solution."
    elif status == Status.STALLED and settings.own_rule:
        advice = f"{reached}. To go on until the gap is within tol, leave epsilon out of DSPG()."
    elif status == Status.STALLED and (weight := _weight(data)) > MAX_WEIGHT[single]:
        factor = 10 ** np.ceil(np.log10(weight / MAX_WEIGHT[single]))
        advice = (
            f"{reached}. The constraints hold C X at about {weight:.0e} times mu, too much for a "
            f"proof in {solution.precision.dtype}. Raise mu to {float(data.mu) * factor:.3g}, or "
            f"divide C and rho by {factor:.0e}{f'; or {float64}' if single else ''}."
        )
    elif status == Status.STALLED:
        remedy = f"{float64}, raise tol," if single else "raise tol"
        advice = (
            f"{reached}, and rounding allows no more progress or no proof of it. "
            f"Try to {remedy} or raise rho, which improves the conditioning."
        )
    elif status == Status.UNBOUNDED:
        advice = f"the problem has no minimum. {_why_unbounded(data, names)}"
        advice += f" If C is only ill-conditioned, {float64}." if single else ""
    elif status == Status.INFEASIBLE:
        advice = (
            "no positive definite X satisfies the constraints, bounds and known zeros. Look for "
            "some that contradict each other, or that force a diagonal entry or a minor to be <= 0."
        )
    else:
        advice = f"the solution is out of the range of {solution.precision.dtype}. Rescale C or mu."
    return f"ended with status {status.name}: {advice}"


def _spread(data: Data) -> float:
    """Of the variances, if it can slow the solve."""
    if data.extra.trusted or data.extra.entrywise:
        return 1
    variances = data.C.diagonal()[data.C.diagonal() > 0].astype(float)
    return variances.max() / variances.min() if variances.size else 1


def _weight(data: Data) -> float:
    layout = data.layout(at_once())
    with np.errstate(all="ignore"):
        return 0 if data.constraints is None else equilibrated(data, layout).weight


@np.errstate(all="ignore")
def _copies(data: Data) -> np.ndarray:
    if data.constraints is not None or not data.extra.is_box:
        return np.empty((0, 2))
    data = widen_data(data)
    problem = equilibrated(data, data.layout(at_once()))
    return np.argwhere(np.triu(problem.layout.unpack(evidence.free_copies(problem))))


def _why_unbounded(data: Data, names: labels.Labels) -> str:
    constant = np.argwhere(data.variance() <= 0)[:MAX_NAMED_VARIABLES]
    if constant.size and data.constraints is None:
        where = ", ".join(
            f"variable {labels.name(names, i)}" + "".join(f" of group {k}" for k in group)
            for *group, i in constant
        )
        return (
            f"C + rho is not positive on the diagonal at {where} (a constant column?). "
            "Drop it, or penalise the diagonal."
        )
    if data.trace_penalty is not None:
        return "C is too singular or indefinite for these penalties. Raise rho or trace_penalty."
    if (copies := _copies(data)[:MAX_NAMED_VARIABLES]).size:
        pairs = ", ".join(f"({labels.name(names, i)}, {labels.name(names, j)})" for i, j in copies)
        return (
            f"The variables {pairs} correlate by 1 or more in size, with no penalty against it. "
            "Drop one of each pair, or raise rho."
        )
    return (
        "C is singular or indefinite by more than rho and the constraints make up for. "
        "Raise rho, penalise the diagonal, or add known zeros."
    )
