"""Derivatives of a rollout."""

from jaxswim.dynamics.rollout import roll


def differentiable_rollout(system, state, stepper, schedule):
    return roll(system, state, stepper, schedule, schedule.steps)[0]
