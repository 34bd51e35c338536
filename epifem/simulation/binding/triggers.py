"""The conditions `when` and `until` of interventions, read into the engine's triggers."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from epifem.domain.stratified import count_strata
from epifem.engine.inputs import TIME
from epifem.engine.structure.triggers import Trigger
from epifem.errors import EpifemError, warn
from epifem.expressions import ONE, ZERO, Expr, call, evaluate, substitute, symbol, total
from epifem.expressions.tree import COMPARISONS, NONLOCAL, parts, rewrite
from epifem.model.interventions import Arrival, Change, reported_name
from epifem.simulation.binding.binder import Binder
from epifem.simulation.binding.extents import DOMAIN, NODE, extent_of, groups_of


def bind_triggers(binder: Binder) -> dict[int, Trigger]:
    """The triggers by the number of their intervention, with the totals still in their conditions."""
    found, seen, strata = {}, Counter[str](), count_strata(binder.domain)
    for number, each in enumerate(binder.model.interventions):
        texts = [each.when, getattr(each, "until", None)]
        if texts == [None, None]:
            continue
        label = f"the Change of {each.parameter!r}" if isinstance(each, Change) else repr(reported_name(each))
        when, until = (text and binder.formula(text, f"the trigger of {label}") for text in texts)
        conditions = [expr for expr in (when, until) if isinstance(expr, Expr)]
        for text, expr in zip(filter(None, texts), conditions, strict=True):
            if not any(part.op in COMPARISONS for part in parts(expr)):
                raise EpifemError(
                    f'The trigger {text!r} of {label} compares nothing. Write it as "total(H) > 500".'
                )
        extent = extent_of(binder, *conditions)
        if extent.space == NODE:
            raise EpifemError(
                f"The trigger of {label} differs from node to node. Compare totals, as in total(I) > 100 or "
                "region_total(I) / region_total(N) > 0.01; a rate can use where(I > 100, ...) itself."
            )
        if extent.by_stratum:
            warn(
                f"The trigger of {label} acts in each stratum on its own. For all together, write "
                f"total(pooled(...))."
            )
        if len(conditions) == 2:
            _require_gap(binder, conditions[0], conditions[1], label)
        groups, regions = groups_of(binder, extent), len(binder.domain.regions) + 1
        columns = {} if extent.space == DOMAIN else {"region": np.arange(groups.count) % regions}
        if extent.by_stratum:
            columns["stratum"] = np.arange(groups.count) // (groups.count // strata)
        where = binder.mask(each.regions) if not isinstance(each, Arrival) and each.regions else ONE
        acts = np.bincount(groups.of, binder.inputs.at_start(where, len(groups.of)), groups.count) > 0
        start, stop = conditions[0], None
        if isinstance(each, Change):
            start *= call("<=", binder.time(each.start), TIME)
            stop = conditions[1] if len(conditions) == 2 else ZERO
            if each.end is not None:
                stop = call("max", stop, call("<=", binder.time(each.end), TIME))
        name = f"change of {each.parameter}" if isinstance(each, Change) else reported_name(each)
        seen[name] += 1
        name += f" #{seen[name]}" * (seen[name] > 1)
        found[number] = Trigger(
            name,
            binder.trigger_symbol(number).value,
            start,
            stop,
            groups,
            columns,
            acts,
            ends=each.when is None,
        )
        (binder.inputs.random if groups.count == 1 else binder.inputs.switched)[found[number].symbol] = 0.0
    return found


def by_group(
    binder: Binder, triggers: Sequence[Trigger], exprs: Mapping[str, tuple[Expr, ...]]
) -> dict[str, tuple[Expr, ...]]:
    """`exprs` with a number for each group in place of a trigger's row, which operators cannot read."""
    used, sums = frozenset().union(*(expr.names for each in exprs.values() for expr in each)), {}
    for trigger in (each for each in triggers if each.symbol in used and each.groups.count > 1):
        names = {group: f"{trigger.symbol}.{group}" for group in np.flatnonzero(trigger.acts)}
        binder.inputs.random |= dict.fromkeys(names.values(), 0.0)
        sums[trigger.symbol] = total(
            binder.nodal(trigger.groups.of == g) * symbol(name) for g, name in names.items()
        )
    return {name: tuple(substitute(expr, sums) for expr in each) for name, each in exprs.items()}


def _require_gap(binder: Binder, when: Expr, until: Expr, label: str) -> None:
    """Refuse conditions on one quantity that meet or overlap, by trying values round their thresholds."""
    inputs, quantities = binder.inputs, dict[Expr, Expr]()

    def rule(part: Expr) -> Expr | None:
        comparing = any(each.op in COMPARISONS for each in parts(part))
        if not comparing and any(
            each.op in NONLOCAL or each.value in binder.model.compartments for each in parts(part)
        ):
            return quantities.setdefault(part, symbol(f"quantity.{len(quantities)}"))
        return None

    when, until = rewrite(when, rule), rewrite(until, rule)
    fixed = {*inputs.constants, "quantity.0"}
    if not (when.names <= fixed and until.names <= fixed and "quantity.0" in when.names & until.names):
        return
    limits = np.array(
        [float(evaluate(part, inputs.constants)) for part in parts(when, until) if inputs.is_constant(part)]
    )
    tried = {"quantity.0": limits[:, None] + (1e-9 * np.abs(limits) + 1e-300)[:, None] * np.array([-1, 1])}
    on, off = (evaluate(each, inputs.constants | tried) != 0 for each in (when, until))
    for limit in limits[(on & off).any(axis=1) | (on.any(axis=1) & off.any(axis=1))][:1]:
        raise EpifemError(
            f"The trigger of {label} would chatter: near {limit:g}, `until` ends the change as soon as "
            f"`when` "
            'starts it. Leave a gap between them, as in when="total(H) > 500", until="total(H) < 200".'
        )
