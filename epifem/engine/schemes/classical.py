"""The IMEX schemes of the literature: explicit flows and noise, backward-Euler movement, no repair.

They can give negative values, which are left as they are.
"""

from functools import reduce

import numpy as np

from epifem.engine.compiler.program import Program
from epifem.engine.inputs import SPAN, STEP
from epifem.engine.movement.diffuse import Diffuse
from epifem.engine.noise.source import Gaussian, Impulse
from epifem.engine.schemes.common import coupling_stages, current_state, finish, rates_at
from epifem.engine.schemes.ito import along, directions, scale_of, strengths
from epifem.engine.stages import Aggregate, Stage
from epifem.engine.system import System
from epifem.expressions import ZERO, call


def euler_maruyama(system: System, dtype: np.dtype) -> list[Stage]:
    """The Euler-Maruyama scheme: u + f dt + sum of g_j dW_j, with jumps added likewise. Strong order 1/2."""
    return _stages(system, dtype, corrected=False)


def milstein(system: System, dtype: np.dtype) -> list[Stage]:
    """Milstein's scheme: Euler-Maruyama plus half the sum of (g_j . grad) g_k (dW_j dW_k - [j = k] dt).

    Strong order 1 for Wiener sources that commute; Levy areas are not drawn.
    """
    return _stages(system, dtype, corrected=True)


def _stages(system: System, dtype: np.dtype, *, corrected: bool) -> list[Stage]:
    program = Program(system.inputs, dtype)
    state = current_state(system)
    all_positive = call("<=", 0, reduce(lambda a, b: call("min", a, b), state.values()))
    rates = rates_at(program, system, state, check_sign=all_positive)
    changes = dict.fromkeys(state, ZERO) | {name: STEP * rate for name, rate in rates.items()}

    terms = [term for source in system.noise for term in source.terms]
    for impulse in (term for term in terms if isinstance(term, Impulse)):
        changes[impulse.target] += scale_of(system, impulse.target) * (impulse.summed - impulse.compensator)
    gaussians = [term for term in terms if isinstance(term, Gaussian)]
    for term in gaussians:
        for target, strength in strengths(system, term).items():
            changes[target] += strength * term.increment
            for other in gaussians if corrected else ():
                product = other.increment * term.increment - (term.variance * SPAN if other is term else ZERO)
                changes[target] += (
                    0.5 * along(strength, directions(system, strengths(system, other))) * product
                )

    changes = {name: program.let(f"{name}_change", change) for name, change in changes.items()}
    new = {name: state[name] + change for name, change in directions(system, changes).items()}
    stages = coupling_stages(Program(system.inputs, dtype), system, state)
    stages.append(finish(program, new, {name: changes[name] for name in rates}))
    if system.aggregation:
        stages.append(Aggregate(system.aggregation))
    if system.diffusion:
        stages.append(Diffuse(system, positive=False))
    return stages
