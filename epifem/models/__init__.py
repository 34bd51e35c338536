"""Ready-made models and their closed-form thresholds. Each model is an ordinary `Model`.

Every parameter can be given by keyword, as any value, and `print(model)` lists them. `diffusion` is one
diffusivity for all that move, or a dict by compartment. `noise=None` leaves out a published model's noise.
"""

from epifem.models.aggregation import aggregation_r0, aggregation_sir, aggregation_sis
from epifem.models.classic import seir, seird, sir, sis
from epifem.models.hawkes_mpox import mpox, mpox_human_growth, mpox_r0, mpox_rodent_growth, mpox_rodent_mean
from epifem.models.levy import levy_growth, levy_r0, levy_sir
from epifem.models.seasonal_malaria import malaria, malaria_mosquito_r0
from epifem.models.spde import spde_extinction, spde_permanence, spde_si, spde_sis

__all__ = [
    "aggregation_r0",
    "aggregation_sir",
    "aggregation_sis",
    "levy_growth",
    "levy_r0",
    "levy_sir",
    "malaria",
    "malaria_mosquito_r0",
    "mpox",
    "mpox_human_growth",
    "mpox_r0",
    "mpox_rodent_growth",
    "mpox_rodent_mean",
    "seir",
    "seird",
    "sir",
    "sis",
    "spde_extinction",
    "spde_permanence",
    "spde_si",
    "spde_sis",
]
