"""Keeps of a registration only what the scene really shows, direction by direction.

Noise in the map's normals gives information even along a smooth tunnel. So each direction's
information is compared with what that noise alone would give, rather than with a threshold.
"""

from __future__ import annotations

import numpy as np

from rlvio_ros.information import loosen
from rlvio_ros.measurements import Array

UNSEEN_RATIO, SEEN_RATIO = 2.0, 6.0
LEAST_INFORMATION = np.repeat([1 / 0.05**2, 1 / 0.3**2], 3)
"""A direction known worse than this (rad, m) is unseen whatever its ratio."""
ACCURACY = np.repeat([1.5e-4, 1.5e-3], 3)
"""However many points there are, the map and the deskewing leave this error (rad, m)."""


def keep_observed(hessian: Array, gradient: Array, phantom: Array) -> tuple[Array, Array, int]:
    """The cost over pose and velocity without its unseen directions, and how many are seen."""
    whiten = np.linalg.inv(np.linalg.cholesky(phantom + np.diag(LEAST_INFORMATION)))
    ratios, vectors = np.linalg.eigh(whiten @ hessian[:6, :6] @ whiten.T)
    trust = np.clip((ratios - UNSEEN_RATIO) / (SEEN_RATIO - UNSEEN_RATIO), 0, 1) ** 2
    doubted = trust < 1
    noise = (1 / np.maximum(trust, 1e-9) - 1) / np.maximum(ratios, 1e-3)
    directions = (whiten.T @ vectors * np.sqrt(noise))[:, doubted]
    count = directions.shape[1]
    loose = np.zeros((9, 6 + 2 * count))
    loose[:6, :6] = np.diag(ACCURACY)
    loose[:6, 6 : 6 + count] = directions
    # Where the position is unseen, so is its change within the sweep.
    loose[6:, 6 + count :] = 30 * directions[3:]
    return *loosen(hessian, gradient, loose), int(np.count_nonzero(trust > 0.05))
