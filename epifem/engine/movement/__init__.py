"""The implicit movement step: diffusion of many paths at once, conservative and positive."""

from epifem.engine.movement.operator import MovementOperator
from epifem.engine.movement.plan import MovementPlan, plan_movement
from epifem.engine.movement.scratch import Scratch

__all__ = ["MovementOperator", "MovementPlan", "Scratch", "plan_movement"]
