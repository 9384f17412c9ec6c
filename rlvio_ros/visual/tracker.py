"""Follows features from image to image, and from one camera to the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rlvio_ros.measurements import Array
from rlvio_ros.visual.camera import Camera
from rlvio_ros.visual.patches import Patches
from rlvio_ros.visual.picture import BORDER_PX, Picture, corners, flow

FLOOR_PX = 0.1
WORST_SIGMA_PX = 1.0
BIRTH_SIGMA_PX = 0.15


@dataclass(frozen=True)
class Sightings:
    """Features found in one image."""

    slots: Array
    rays: Array
    roots: Array  # (n, 2, 2) square roots of the rays' information


class Tracker:
    """The features of the leading camera, each in a fixed slot."""

    def __init__(self, slots: int) -> None:
        self.is_tracked = np.zeros(slots, bool)
        self.pixels = np.zeros((slots, 2))
        self.noise_scale = 1.0
        self._patches = Patches(slots)
        self._previous: Picture | None = None

    def slots(self) -> Array:
        """The slots in use."""
        return np.flatnonzero(self.is_tracked)

    def track(self, picture: Picture, camera: Camera, expected: Array) -> Sightings:
        """Find the features in the next image, given where the IMU expects them."""
        sightings, pixels, warps = self._find(self._previous or picture, picture, camera, expected)
        slots = sightings.slots
        self.is_tracked[:] = False
        self.is_tracked[slots], self.pixels[slots], self._patches.warps[slots] = True, pixels, warps
        stretched = slots[self._patches.is_stretched(slots)]
        if len(stretched):
            self._patches.take(picture.fine, stretched, self.pixels[stretched])
        self._previous = picture
        return sightings

    def match(self, picture: Picture, camera: Camera, expected: Array) -> Sightings:
        """Find the features in the other camera's image of the same frame."""
        return self._find(self._previous or picture, picture, camera, expected)[0]

    def replenish(self, picture: Picture, camera: Camera) -> Sightings:
        """Fill the free slots with new corners."""
        pixels = corners(picture, self.pixels[self.is_tracked], len(self.is_tracked))
        rays, jacobians = camera.unproject(pixels)
        valid = np.isfinite(rays[:, 0])
        slots = np.flatnonzero(~self.is_tracked)[: np.count_nonzero(valid)]
        self.is_tracked[slots], self.pixels[slots] = True, pixels[valid]
        self._patches.take(picture.fine, slots, pixels[valid])
        self._previous = picture
        return Sightings(slots, rays[valid], jacobians[valid] / (BIRTH_SIGMA_PX * self.noise_scale))

    def _find(
        self, source: Picture, picture: Picture, camera: Camera, expected: Array
    ) -> tuple[Sightings, Array, Array]:
        margin = BORDER_PX // 2
        in_view = ((expected > margin) & (expected < np.array(camera.size) - margin)).all(axis=1)
        slots, pixels = self.slots()[in_view], expected[in_view]
        if len(slots) and source.coarse.shape == picture.coarse.shape:
            pixels, found = flow(source, picture, self.pixels[slots], pixels)
            slots, pixels = slots[found], pixels[found]
        warps = self._patches.warps[slots]
        covariances, fits = self._patches.align(picture.fine, slots, pixels, warps)
        rays, jacobians = camera.unproject(pixels)
        fits &= covariances[:, 0, 0] + covariances[:, 1, 1] < WORST_SIGMA_PX**2
        fits &= np.isfinite(rays[:, 0])
        covariances = (covariances[fits] + FLOOR_PX**2 * np.eye(2)) * self.noise_scale**2
        roots = _inverse_roots(covariances) @ jacobians[fits]
        return Sightings(slots[fits], rays[fits], roots), pixels[fits], warps[fits]


def _inverse_roots(covariances: Array) -> Array:
    """The inverses of the Cholesky factors of 2x2 matrices."""
    xx, xy, yy = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    roots = np.zeros_like(covariances)
    roots[:, 0, 0], roots[:, 1, 1] = xx**-0.5, (yy - xy * xy / xx) ** -0.5
    roots[:, 1, 0] = -roots[:, 1, 1] * xy / xx
    return roots
