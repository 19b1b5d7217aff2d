"""The implicit step, its solver, rollouts and their derivatives."""
