"""The stages in one process, wired as the nodes are, and deterministic."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

from rlvio_ros.config import Config
from rlvio_ros.fusion.fuser import Fuser
from rlvio_ros.imu.preintegration import ImuPreintegration
from rlvio_ros.lidar.odometry import LidarOdometry
from rlvio_ros.measurements import ImuSample, Stage
from rlvio_ros.visual.odometry import VisualOdometry


class Pipeline:
    """Delivers every message to the stages that take its type, until all of them wait."""

    def __init__(
        self,
        config: Config,
        extra_stages: Mapping[str, Stage] | None = None,
        clock: Callable[[], float] = time.process_time,
    ) -> None:
        self._imu = ImuPreintegration(config)
        self.stages: dict[str, Stage] = {"imu_preintegration": self._imu}
        if config.cameras and config.visual_odometry.enabled:
            self.stages["visual_odometry"] = VisualOdometry(config)
        if config.lidars and config.lidar_odometry.enabled:
            self.stages["lidar_odometry"] = LidarOdometry(config)
        self.stages["fuser"] = Fuser(config)
        self.stages |= extra_stages or {}
        self.stage_seconds = dict.fromkeys(self.stages, 0.0)
        self._clock = clock
        self._readers: dict[type, list[Stage]] = {}
        for stage in self.stages.values():
            for kind in stage.inputs:
                self._readers.setdefault(kind, []).append(stage)

    def warm_up(self) -> None:
        """Compile or load every kernel."""
        for stage in self.stages.values():
            stage.warm_up()

    def push(self, measurement: Any) -> list[Any]:
        """Take one measurement, and return all that the stages said in answer."""
        self._deliver(measurement)
        if not isinstance(measurement, ImuSample):
            return self._drain()
        batches = self._imu.poll()
        for batch in batches:
            self._deliver(batch)
        return batches + self._drain() if batches else []

    def finish(self) -> list[Any]:
        """Work off what was still waiting when the input ended."""
        messages = []
        for stage in self.stages.values():
            stage.finish()
            messages += self._drain()
        return messages

    def _deliver(self, message: Any) -> None:
        for stage in self._readers.get(type(message), ()):
            stage.push(message)

    def _drain(self) -> list[Any]:
        messages: list[Any] = []
        while True:
            said_before, started = len(messages), self._clock()
            for name, stage in self.stages.items():
                for message in stage.poll():
                    self._deliver(message)
                    messages.append(message)
                ended = self._clock()
                self.stage_seconds[name] += ended - started
                started = ended
            if len(messages) == said_before:
                return messages
