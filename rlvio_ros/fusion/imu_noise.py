"""How noisy the IMU is right now. Rotors matter far more than the data sheet."""

from __future__ import annotations

import numpy as np

from rlvio_ros.config.rig import ImuConfig
from rlvio_ros.measurements import Array

BLOCK_S = 0.025
BLOCKS = 20
SCALE_ERROR = 5e-4
"""Scale and alignment errors, as noise density per unit of signal."""
GAP_S = 0.03
UNSEEN_CHANGE = np.array([3.0, 10.0])
"""How fast rate (rad/s^2) and force (m/s^3) may change where there are no samples."""
STUCK_S, STUCK_NOISE = 0.03, np.array([0.2, 3.0])
LEAST_ACCEL_RANGE = 19.0
"""No accelerometer clips below 2 g."""


class ImuNoise:
    """Measures gyro and accelerometer noise densities from the samples themselves."""

    def __init__(self, config: ImuConfig) -> None:
        self._floor = np.array([config.gyro_noise, config.accel_noise])
        self._vibration: Array | None = None
        self._usual_step_s = np.inf
        self._was_noisy = self.is_stuck = False

    def update(self, times_s: Array, samples: Array, interval_s: float) -> Array:
        """The densities for the last `interval_s` of these samples."""
        vibration = _vibration(times_s, samples)
        if self._vibration is None:
            self._vibration = vibration
        # Rising at once and falling slowly errs on the side of distrust.
        self._vibration += np.where(vibration > 3 * self._vibration, 1.0, 0.1) * (
            vibration - self._vibration
        )
        recent = times_s >= times_s[-1] - interval_s
        rate = float(np.abs(samples[recent, :3]).max())
        variance = np.maximum(self._floor**2, self._vibration)
        variance[0] += (SCALE_ERROR * rate) ** 2
        variance[1] += _clipping(samples[recent, 3:]) ** 2 * interval_s
        # A noiseless simulator may repeat itself, but a real IMU never does.
        last = samples[times_s >= times_s[-1] - STUCK_S]
        is_repeating = len(last) > 3 and not np.ptp(last, axis=0).any()
        self.is_stuck = bool(is_repeating and self._was_noisy)
        if not self._was_noisy and len(samples) > 4:
            self._was_noisy = bool(np.median(np.abs(np.diff(samples[:, 3], 3))) > 1e-3)
        return STUCK_NOISE if self.is_stuck else np.asarray(np.sqrt(variance))

    def across_gap(self, gap_s: float) -> Array:
        """The extra densities where neighbouring samples lie `gap_s` apart."""
        self._usual_step_s = min(gap_s, 1.02 * self._usual_step_s)
        if gap_s < max(GAP_S, 2.5 * self._usual_step_s):
            return np.zeros(2)
        return np.asarray(UNSEEN_CHANGE * gap_s**1.5 / 2)


def _vibration(times_s: Array, samples: Array) -> Array:
    """Squared densities from the scatter of local means, which is what integration leaves."""
    blocks = min(int(times_s[-1] / BLOCK_S + 1e-6), BLOCKS)
    if blocks < 7 or len(times_s) < 2 * blocks:
        return np.zeros(2)
    middles_s, steps_s = (times_s[1:] + times_s[:-1]) / 2, np.diff(times_s)
    centres_s = times_s[-1] - BLOCK_S * np.arange(1, blocks)
    # A triangular window lets far less of a rotor's tone through than a square one.
    weights = np.maximum(BLOCK_S - np.abs(middles_s - centres_s[:, None]), 0) * steps_s + 1e-12
    means = weights @ (samples[1:] + samples[:-1]) / (2 * weights.sum(axis=1, keepdims=True))
    # Third differences cancel smooth motion, and multiply the variance of white noise by 25 / 3.
    scatter = np.diff(means, 3, axis=0) ** 2 * (BLOCK_S * 3 / 25)
    return np.asarray(scatter.reshape(-1, 2, 3).mean(axis=(0, 2)))


def _clipping(accel: Array) -> float:
    """The mean force that a saturated accelerometer may have missed, in m/s^2."""
    size = np.abs(accel)
    peak = float(size.max())
    if peak < LEAST_ACCEL_RANGE:
        return 0.0
    clipped = int((size.max(axis=1) > 0.995 * peak).sum())
    return 2 * peak * clipped / len(accel) if clipped > 1 else 0.0
