"""A recording as the measurements of its configured sensors."""

from __future__ import annotations

import heapq
from array import array
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from rlvio_ros.config.settings import Layer
from rlvio_ros.errors import InputError
from rlvio_ros.evaluation.trajectory import Trajectory
from rlvio_ros.measurements import NS_PER_S, Notice
from rlvio_ros.recordings.source import Entry, Source
from rlvio_ros.sensors import wire
from rlvio_ros.sensors.camera import CameraFrontEnd
from rlvio_ros.sensors.detection import detect
from rlvio_ros.sensors.gnss import GnssFrontEnd
from rlvio_ros.sensors.imu import ImuFrontEnd
from rlvio_ros.sensors.lidar import LidarFrontEnd
from rlvio_ros.sensors.streams import (
    MAX_CLOCK_SKEW_NS,
    Fault,
    FrameFrontEnd,
    FrontEnd,
    StreamStats,
    clocks_differ,
)


class Recording:
    """The resolved configuration and, once, the stream of measurements."""

    def __init__(self, source: Source, layers: list[Layer]) -> None:
        self.source = source
        self.config, self.notes = detect(layers, source.survey())
        config = self.config
        self.imu = ImuFrontEnd(config)
        self.sensors: list[FrameFrontEnd] = [
            *(LidarFrontEnd(config, index) for index in range(len(config.lidars))),
            *(CameraFrontEnd(config, index) for index in range(len(config.cameras))),
        ]
        uses_gnss = config.gnss.topic and config.mapper.enabled
        front_ends = [self.imu, *self.sensors, *([GnssFrontEnd(config)] if uses_gnss else [])]
        self._front_ends: dict[str, FrontEnd] = {end.topic: end for end in front_ends}
        if len(self._front_ends) < len(front_ends):
            raise InputError("two sensors have the same topic. Give each its own.")
        self._shifts_ns = self._find_shifts()
        self._start_ns, self._end_ns = self._span(config.imu.topic)
        self._now_ns = self._start_ns
        self._reference_stamps_ns, self._reference_poses = array("q"), array("d")

    @property
    def progress(self) -> float:
        """How much has been streamed, from 0 to 1."""
        return min(
            max((self._now_ns - self._start_ns) / max(self._end_ns - self._start_ns, 1), 0), 1
        )

    @property
    def stats(self) -> dict[str, StreamStats]:
        """Each sensor's health so far, by topic."""
        return {topic: front_end.stats for topic, front_end in self._front_ends.items()}

    @property
    def reference(self) -> Trajectory | None:
        """The ground truth streamed so far, for scoring only."""
        if not self._reference_stamps_ns:
            return None
        poses = np.array(self._reference_poses).reshape(-1, 7)
        lengths = np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
        is_placeholder = np.abs(lengths - 1).max() > 0.01 or not np.ptp(poses[:, 3:], axis=0).any()
        quaternions = None if is_placeholder else poses[:, 3:] / lengths
        return Trajectory.ordered(np.array(self._reference_stamps_ns), poses[:, :3], quaternions)

    def measurements(self) -> Iterator[Any]:
        """Measurements, resets and notices in order of arrival. A fault raises InputError."""
        for item in self.stream():
            if type(item) is Fault:
                raise InputError(item.text)
            yield item

    def stream(self) -> Iterator[Any]:
        """The same, but going on past faults."""
        source, imu, warned = self.source, self.imu, len(self.source.warnings)
        yield from (Notice(self._start_ns, text) for text in source.warnings + self.notes)
        for log_ns, topic, data in self._entries():
            self._now_ns = log_ns
            front_end = self._front_ends.get(topic)
            if front_end is None:
                self._add_reference(topic, data)
            elif isinstance(data, memoryview | bytes):
                is_cdr = topic not in source.ros1_topics
                yield from front_end.push_raw(source.types[topic], data, imu.now_ns, is_cdr)
            else:
                yield from front_end.push(data, imu.now_ns)
        for front_end in self._front_ends.values():
            yield from front_end.finish()
        yield from (Notice(imu.now_ns or 0, text) for text in source.warnings[warned:])
        self._now_ns = self._end_ns

    def _entries(self) -> Iterator[Entry]:
        topics = set(self._front_ends) - self._shifts_ns.keys()
        if self.source.types.get(self.config.reference.topic) in wire.POSE_TYPES:
            topics.add(self.config.reference.topic)
        shifted = [self._shifted(topic, shift_ns) for topic, shift_ns in self._shifts_ns.items()]
        entries = self.source.entries(topics)
        return iter(heapq.merge(entries, *shifted, key=itemgetter(0))) if shifted else entries

    def _shifted(self, topic: str, shift_ns: int) -> Iterator[Entry]:
        return (
            (log_ns + shift_ns, topic, data) for log_ns, _, data in self.source.entries([topic])
        )

    def _span(self, topic: str) -> tuple[int, int]:
        chunks = [chunk for chunk in self.source.chunks if topic in chunk.topics]
        return min(chunk.start_ns for chunk in chunks), max(chunk.end_ns for chunk in chunks)

    def _find_shifts(self) -> dict[str, int]:
        """Converters file messages under their header stamps, so each clock has its own stretch."""
        shifts_ns: dict[str, int] = {}
        imu_first = self.source.first(self.imu.topic)
        for sensor in self.sensors:
            if imu_first is None or (first := self.source.first(sensor.topic)) is None:
                continue
            (imu_log_ns, imu_message), (log_ns, message) = imu_first, first
            imu_ns, stamp_ns = wire.stamp_of(imu_message), wire.stamp_of(message)
            if max(abs(imu_ns - imu_log_ns), abs(stamp_ns - log_ns)) > MAX_CLOCK_SKEW_NS:
                continue
            if abs(sensor.offset_ns) > NS_PER_S:
                shifts_ns[sensor.topic] = sensor.offset_ns
            last_imu_ns = self._last_log_ns(self.imu.topic)
            last_ns = self._last_log_ns(sensor.topic) + sensor.offset_ns
            if (
                log_ns + sensor.offset_ns > last_imu_ns + NS_PER_S
                or last_ns < imu_log_ns - NS_PER_S
            ):
                raise InputError(
                    clocks_differ(sensor.topic, self.imu.topic, sensor.key, stamp_ns, imu_ns)
                )
        return shifts_ns

    def _last_log_ns(self, topic: str) -> int:
        chunks = [chunk for chunk in self.source.chunks if topic in chunk.topics]
        last = max(chunks, key=lambda chunk: chunk.end_ns)
        if last.end_ns - last.start_ns < 3600 * NS_PER_S:
            return last.end_ns
        # The chunk straddles both clocks, so its end may be the other's.
        entries = Source(self.source.path, chunks=[last]).entries([topic])
        return max((log_ns for log_ns, _, _ in entries), default=last.end_ns)

    def _add_reference(self, topic: str, data: Any) -> None:
        try:
            message = self.source.decode(topic, data)
        except wire.CorruptMessage:
            return
        if hasattr(message, "point"):
            p, q = message.point, None
        elif hasattr(message, "transform"):
            p, q = message.transform.translation, message.transform.rotation
        else:
            pose = getattr(message.pose, "pose", message.pose)
            p, q = pose.position, pose.orientation
        row = (p.x, p.y, p.z, *((q.x, q.y, q.z, q.w) if q else (0.0,) * 4))
        if all(abs(value) < 1e9 for value in row):
            self._reference_stamps_ns.append(wire.stamp_of(message))
            self._reference_poses.extend(row)
