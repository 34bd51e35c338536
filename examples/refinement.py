"""Reaching 1% on DR Congo by refining the mesh only where its error is, against refining everywhere.

The disease is made up. All runs have one step, so the errors drawn are those of the mesh. The converged
values are extrapolated from the two finest meshes refined everywhere.
"""

import numpy as np
from _pictures import draw
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import epifem as ef

MODEL = ef.models.sir(beta=0.3).replace(diffusion={"I": 20.0}, residence="population")
START = {"S": "population", "I": ef.Spot((23.6, -6.15), count=10, radius=25)}  # in Mbuji-Mayi
ROWS = ["peak", "infections"]


def figures(quick):
    domain = ef.Domain.example("dr_congo")
    settings: dict = {"t_end": 20 if quick else 180, "dt": 0.5, "save_every": 10, "scheme": "second_order"}
    table = ef.verify(MODEL, domain, START, **settings)
    print(table)

    runs = {}
    masks = table.refine_where[: 1 if quick else None]
    for label, places in (("everywhere", [None] * max(1, len(masks))), ("where the error is", masks)):
        mesh, nodes, values = domain, [len(domain.points)], [table.value[ROWS]]
        for where in places:
            mesh = mesh.refined(where)
            nodes.append(len(mesh.points))
            values.append(ef.simulate(MODEL, mesh, START, keep=0, **settings).summary()["mean"][ROWS])
        runs[label] = nodes, np.array(values)
    coarser, finest = runs["everywhere"][1][-2:]
    converged = finest + (finest - coarser) / 3

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    land, curves = figure.subplots(1, 2)
    triangles = Triangulation(domain.points[:, 0], domain.points[:, 1], domain.cells)
    top = table.error_map.max()
    shares = np.maximum(table.error_map, top / 1e4)
    image = land.tripcolor(triangles, shares, norm=LogNorm(), cmap="YlOrRd", shading="gouraud")
    for where, colour in zip(masks, ["grey", "black"], strict=False):
        land.tricontour(triangles, where.astype(float), [0.5], colors=colour, linewidths=0.7)
    land.set(aspect="equal", title="Refined once (grey) and twice (black)")
    land.set_axis_off()
    figure.colorbar(image, label="Each node's share of the error", shrink=0.8)
    for label, (nodes, values) in runs.items():
        errors = 100 * (values / converged - 1)
        curves.plot(np.divide(nodes, 1000), np.abs(errors).max(axis=1), "o-", label=f"Refined {label}")
        for count, (peak, infections) in zip(nodes, errors, strict=True):
            print(f"{label}: {count:,} nodes, peak {peak:+.2f}%, infections {infections:+.2f}%")
    curves.axhline(1, color="grey", linewidth=0.7)
    curves.set(
        xlabel="Thousands of nodes", xlim=0, ylim=0, ylabel="Larger error of the peak and the infections, %"
    )
    curves.legend()
    yield "refinement", figure


if __name__ == "__main__":
    draw(figures, "refinement", __doc__, "twenty days, and one refinement")
