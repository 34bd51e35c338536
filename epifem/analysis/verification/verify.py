"""A run, repeated with shorter steps and on finer meshes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from epifem.aliases import Moment, Progress, Values
from epifem.analysis.verification.extrapolation import FAR, Levels
from epifem.analysis.verification.study import Study
from epifem.analysis.verification.table import Verification, tabulate
from epifem.domain.domain import Domain
from epifem.errors import listing, warn
from epifem.model.model import Model
from epifem.model.noise import Jumps, Wiener
from epifem.model.serialization import require_arguments
from epifem.simulation.progress import reporting
from epifem.simulation.simulate import simulate


def verify(
    model: Model,
    domain: Domain,
    initial: Values,
    *,
    t_end: Moment,
    progress: Progress | None = None,
    **settings: object,
) -> Verification:
    """How far each number in a run's summary is from converged, in time and in space.

    The run is repeated with shorter steps and on refined meshes, under the same noise where the noise allows.
    That costs some fifteen to thirty runs in 2D, and more where runs are quick.

    Parameters
    ----------
    model, domain, initial, t_end
        As for `simulate`.
    progress
        Whether to show a bar (by default, on a terminal), or a function of the fraction done.
    **settings
        Any other keywords of `simulate`, such as `dt`, `paths` and `seed`.

    Returns
    -------
    pandas.DataFrame
        The rows of `Result.summary`. `value` is the mean over the paths. `time_error` and `space_error`
        estimate the value minus the converged value, in the row's own unit. The table also has the attributes
        `advice`, which is printed under it; `dt` and `refinements`, which would bring every row within 1%;
        `sampling_error`, the standard errors of the estimates; `error_map`, each node's share of the error in
        space; and `refine_where`, a list of masks for `Domain.refined` that give 1% with fewer nodes.

    Examples
    --------
    >>> import epifem as ef
    >>> line, start = ef.Domain.interval(0, 100, size=2), {"S": 100, "I": ef.Spot(0, count=10, radius=5)}
    >>> table = ef.verify(ef.models.sir(diffusion=1.0), line, start, t_end=60)
    >>> list(table.columns)
    ['value', 'time_error', 'space_error']
    >>> bool(table.space_error["infections"] > 0)  # a coarse mesh speeds the front
    True
    """
    given: dict[str, Any] = {"t_end": t_end, **settings}
    require_arguments(simulate, ["model", "domain", "initial", *given])
    with reporting(progress, "Verifying") as report:
        study = Study(model, domain, initial, given, report or (lambda fraction: None))
        time = study.in_time()
        space = study.in_space()
        finer = study.in_time_on_finest(time, space)
        study.report(1.0)
    table = tabulate(study.rows, time, space, finer, study.dt, domain, study.error_map)
    for text in _cautions(model, domain, table, time, space):
        table.advice += f"\n{text}"
        warn(text)
    return table


def _cautions(
    model: Model, domain: Domain, table: Verification, time: Levels, space: Levels
) -> Iterator[str]:
    if (flat := np.isinf(time.scale + space.scale)).any():
        yield (
            f"The peak is flat or has a rival, so {listing(table.index[flat])} can move far with a small "
            "change of dt or mesh. The advice leaves it out."
        )
    for kind, cause, levels in (("time", "dt", time), ("space", "mesh", space)):
        if len(levels.samples) == 1:
            continue
        if apart := [_label(noise) for noise in model.noise if not _is_shared(noise, kind, domain)]:
            size = "One path cannot tell how much, so give more paths."
            if (paths := levels.samples.shape[2]) > 1:
                shares = levels.shares(levels.sampling_error())
                size = (
                    f"With {paths:,} paths that is up to {100 * shares.max():.2g}% (one standard error, of "
                    f"{table.index[shares.argmax()]}). Four times the paths would halve it."
                )
            yield (
                f"{listing(apart, show=str)} is drawn afresh for each {cause}, "
                f"so {kind}_error includes sampling error. {size}"
            )
        elif not levels.settled() and (far := levels.shares(levels.error()) > FAR).any():
            yield (
                f"The {kind}_error of {listing(table.index[far])} is rough, and may be larger: the finest "
                "run is still far from converged. Follow the advice, and verify again."
            )


def _is_shared(noise: object, kind: str, domain: Domain) -> bool:
    """Whether a source takes the same course after a refinement in "time" or in "space"."""
    if isinstance(noise, Wiener):
        return noise.length is None or not domain.dim or (kind == "space" and noise.length > 0)
    return isinstance(noise, Jumps) and (kind == "time" or noise.radius != 0)


def _label(noise: Any) -> str:
    on = getattr(noise, "on", ())
    return f"The {type(noise).__name__} noise" + f" on {', '.join(on)}" * bool(on)
