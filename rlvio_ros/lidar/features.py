"""Edge and plane points (R-LVIO eq. 12), for LiDARs with rings and without.

Returns are averaged in cells of equal bearing. That bounds the cost of a dense sensor, lowers the
range noise without cutting its distribution as a voxel grid would, and gives every LiDAR rows.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from rlvio_ros.measurements import Array, Scan

COLUMNS, ROWS = 512, 256
MAX_RETURNS = 60_000
PLANE, ROUGH, EDGE = 0, 1, 2
"""A point lies on a smooth surface, on none, or on an edge that runs across the rows."""
REACH = 4
"""Cells within which a neighbour is looked for."""
SMOOTHNESS_M, SMOOTHNESS_PER_M = 0.12, 0.006


class FeatureExtractor:
    """Turns scans into rows of x, y, z, time and kind."""

    def __init__(self) -> None:
        self._grid = np.full((ROWS, COLUMNS), -1, np.int32)

    def extract(self, scan: Scan, min_range_m: float, max_range_m: float) -> Array:
        """One row for each occupied cell. Time is in seconds after the scan's start."""
        points, times_s = scan.points, scan.times_s
        if len(points) > MAX_RETURNS:
            # A fixed stride would fall in step with the rings and skip some of them altogether.
            chosen = spread_indices(len(points), MAX_RETURNS)
            points, times_s = points[chosen], times_s[chosen]
        features, cells = _average_cells(
            np.require(points, np.float32, "CW"),
            np.require(times_s, np.float32, "CW"),
            max(min_range_m, 0.05),
            max_range_m,
            self._grid,
        )
        _classify(features, cells, self._grid)
        self._grid[cells[:, 0], cells[:, 1]] = -1
        return features


def spread_indices(count: int, wanted: int) -> Array:
    """`wanted` rising indices below `count`, evenly spread but with no period."""
    steps = np.arange(wanted)
    return np.asarray(((steps + steps * 0.6180339887 % 1) * (count / wanted)).astype(np.intp))


@njit(cache=True, fastmath=True, inline="always")
def _turns(y: float, x: float) -> float:
    """`atan2` in turns, good to 0.01 degrees and several times faster."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    t = small / (large + 1e-20)
    s = t * t
    turns = t * (0.15902978 + s * (-0.05111659 + s * (0.02327871 - s * 0.00620481)))
    turns = 0.25 - turns if abs(y) > abs(x) else turns
    turns = 0.5 - turns if x < 0 else turns
    return -turns if y < 0 else turns


@njit(cache=True, fastmath=True)
def _average_cells(
    points: Array, times_s: Array, min_range: float, max_range: float, grid: Array
) -> tuple[Array, Array]:
    count = 0
    owner, ranges = np.full(len(points), -1, np.int32), np.empty(len(points))
    cells, nearest = np.empty((len(points), 2), np.int32), np.empty(len(points), np.int32)
    for i in range(len(points)):
        x, y, z = float(points[i, 0]), float(points[i, 1]), float(points[i, 2])
        ranges[i] = math.sqrt(x * x + y * y + z * z)
        if not min_range <= ranges[i] <= max_range:
            continue
        # The quarter cell keeps the beams of a 1024-column sensor off the borders.
        column = int((_turns(y, x) + 1.0) * COLUMNS + 0.25) % COLUMNS
        row = min(
            max(int((_turns(z, math.sqrt(x * x + y * y)) * 2 + 0.5) * ROWS + 0.5), 0), ROWS - 1
        )
        if grid[row, column] < 0:
            grid[row, column], nearest[count] = count, i
            cells[count, 0], cells[count, 1] = row, column
            count += 1
        owner[i] = grid[row, column]
        if ranges[i] < ranges[nearest[owner[i]]]:
            nearest[owner[i]] = i
    features = np.zeros((count, 5))
    for i in range(len(points)):
        if owner[i] < 0:
            continue
        front = nearest[owner[i]]
        same_surface = ranges[i] < 1.01 * ranges[front] + 0.12
        if same_surface and abs(times_s[i] - times_s[front]) < 0.02:
            for k in range(3):
                features[owner[i], k] += points[i, k]
            features[owner[i], 3] += times_s[i]
            features[owner[i], 4] += 1.0
    for cell in range(count):
        for k in range(4):
            features[cell, k] /= features[cell, 4]
    return features, cells[:count]


@njit(cache=True, fastmath=True, inline="always")
def _neighbour(grid: Array, row: int, column: int, side: int) -> tuple[int, int]:
    """The next cell along a row, and how many columns away it is."""
    for step in range(1, REACH + 1):
        cell = grid[row, (column + side * step + COLUMNS) % COLUMNS]
        if cell >= 0:
            return cell, step
    return -1, 0


@njit(cache=True, fastmath=True)
def _classify(features: Array, cells: Array, grid: Array) -> None:
    ranges, sharp = np.empty(len(features)), np.zeros(len(features), np.bool_)
    for i in range(len(features)):
        ranges[i] = math.sqrt(features[i, 0] ** 2 + features[i, 1] ** 2 + features[i, 2] ** 2)
    for i in range(len(features)):
        left, to_left = _neighbour(grid, cells[i, 0], cells[i, 1], -1)
        right, to_right = _neighbour(grid, cells[i, 0], cells[i, 1], 1)
        if left < 0 or right < 0:
            features[i, 4], sharp[i] = ROUGH, True
            continue
        # Along a straight line the inverse range is locally linear in the bearing.
        inverse = (to_right / ranges[left] + to_left / ranges[right]) / (to_left + to_right)
        bulge = 2 * (1 / inverse - ranges[i])
        limit = SMOOTHNESS_M + SMOOTHNESS_PER_M * ranges[i]
        features[i, 4] = PLANE if abs(bulge) < limit else ROUGH
        # The far side of a jump is only the rim of a shadow, and moves with the sensor.
        sharp[i] = bulge >= limit
    for i in range(len(features)):
        if not sharp[i]:
            continue
        for row in range(max(cells[i, 0] - REACH, 0), min(cells[i, 0] + REACH + 1, ROWS)):
            for column in range(cells[i, 1] - 1, cells[i, 1] + 2):
                j = grid[row, (column + COLUMNS) % COLUMNS]
                if j < 0 or abs(row - cells[i, 0]) < 2 or not sharp[j]:
                    continue
                across = math.hypot(
                    features[i, 0] - features[j, 0], features[i, 1] - features[j, 1]
                )
                if across < 0.5 * abs(features[i, 2] - features[j, 2]):
                    features[i, 4] = EDGE
