"""What the peers leave to their user: the flows, compiled with numba, and the noise."""

import numba
import numpy as np
from cases import JUMP_RATE, JUMP_SIZE, LENGTH, SIGMA, Case
from scipy import sparse


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def slopes(S, I, R, rates):
    births, beta, mu, gamma = rates
    infection = beta * S * I / (S + I + R)
    return births - infection - mu * S, infection - (mu + gamma) * I, gamma * I - mu * R


@numba.njit("void(f8[:, :, ::1], UniTuple(f8, 4), f8)", fastmath=True, error_model="numpy")
def heun(state, rates, dt):
    """The flows over `dt`, to second order. `state` is (3, paths, unknowns)."""
    for path in range(state.shape[1]):
        S, I, R = state[0, path], state[1, path], state[2, path]
        for k in range(len(S)):
            a = slopes(S[k], I[k], R[k], rates)
            b = slopes(S[k] + dt * a[0], I[k] + dt * a[1], R[k] + dt * a[2], rates)
            S[k] += 0.5 * dt * (a[0] + b[0])
            I[k] += 0.5 * dt * (a[1] + b[1])
            R[k] += 0.5 * dt * (a[2] + b[2])


class Noise:
    """Each step's exact factor on I. The first path's is then replaced by `replay`, to compare answers.

    A correlated field is drawn on a lattice a quarter of a length apart, and interpolated.
    """

    def __init__(self, case: Case, points: np.ndarray, replay: np.ndarray) -> None:
        self.case, self.replay, self.random = case, replay, np.random.default_rng(0)
        if case.noise == "correlated":
            position = (points - points.min(axis=0)) / (LENGTH / 4)
            corner, offset = position.astype(int), position % 1
            shape = corner.max(axis=0) + 2
            self.roots = [_root(count) for count in shape]
            near = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
            columns = (corner[:, None] + near) @ [shape[1], 1]
            weights = np.where(near, offset[:, None], 1 - offset[:, None]).prod(axis=2)
            rows = 4 * np.arange(len(points) + 1)
            self.spread = sparse.csr_array(
                (weights.ravel(), columns.ravel(), rows), (len(points), shape.prod())
            )

    def factors(self, step: int) -> np.ndarray:
        paths, dt = self.case.paths, self.case.dt
        logs = np.log1p(JUMP_SIZE) * self.random.poisson(JUMP_RATE * dt, (paths, 1))
        logs -= (SIGMA**2 / 2 + JUMP_RATE * JUMP_SIZE) * dt
        if self.case.noise == "correlated":
            x, y = self.roots
            lattice = x @ self.random.standard_normal((paths, x.shape[1], y.shape[1])) @ y.T
            logs = logs + SIGMA * np.sqrt(dt) * lattice.reshape(paths, -1)
            factors = np.exp(self.spread @ logs.T).T
        else:
            factors = np.exp(logs + SIGMA * np.sqrt(dt) * self.random.standard_normal((paths, 1)))
        factors[0] = self.replay[step]
        return factors


def _root(count: int) -> np.ndarray:
    """A thin square root of the correlation along one axis of the lattice."""
    gaps = np.subtract.outer(np.arange(count), np.arange(count)) / 4
    values, vectors = np.linalg.eigh(np.exp(-(gaps**2) / 2))
    return vectors[:, values > 1e-4] * np.sqrt(values[values > 1e-4])
