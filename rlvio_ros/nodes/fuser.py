"""The fuser's node, which also keeps the flight's results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_srvs.srv import Trigger

from rlvio_ros.config import Config
from rlvio_ros.fusion.fuser import Fuser
from rlvio_ros.measurements import FusedState, Pose
from rlvio_ros.nodes import topics
from rlvio_ros.nodes.display import PathDisplay
from rlvio_ros.nodes.saving import BackgroundRecorder
from rlvio_ros.nodes.shell import ERROR, OK, REPORT_PERIOD_S, WARN, Shell, Status
from rlvio_ros.nodes.stage_node import StageNode
from rlvio_ros.nodes.supervision import Cadence
from rlvio_ros.recordings.results.calibration import calibration_estimates, describe_correction


class FuserNode(StageNode):
    """Fuses, records, and reports the online calibration."""

    def __init__(self, shell: Shell, config: Config) -> None:
        self._recorder = BackgroundRecorder(config)
        super().__init__(shell, config, Fuser(config))
        self._path = PathDisplay(shell, "path", config.ros.odom_frame)
        self._calibration: list[Status] = []
        self._calibration_cadence = Cadence(1 / REPORT_PERIOD_S)
        shell.node.create_service(
            Trigger, topics.public("save"), self._save, callback_group=ReentrantCallbackGroup()
        )

    def observe(self, message: Any) -> None:
        """Record everything."""
        self._recorder.add(message)
        if isinstance(message, Pose):
            self._path.add(message.epoch, message.stamp_ns, message.T_odom_body)
        elif isinstance(message, FusedState) and self._calibration_cadence.is_due(message.stamp_ns):
            self._calibration = list(self._calibration_statuses(message))

    def statuses(self) -> Iterator[Status]:
        """Also the recording and the calibration."""
        yield from super().statuses()
        if problem := self._recorder.problem:
            self.shell.tell("results", problem, ERROR)
            yield Status("results", ERROR, problem)
        elif folder := self._recorder.folder:
            self.shell.tell("results", f"Writing to {folder}")
            yield Status("results", OK, "writing", {"folder": folder})
        yield from self._calibration

    def close(self) -> None:
        """Save."""
        is_saved, text = self._recorder.save().result()
        self.shell.log(text, OK if is_saved else WARN)

    async def _save(self, _request: Any, response: Trigger.Response) -> Trigger.Response:
        outcome = Future(executor=self.shell.executor)
        self._recorder.save().add_done_callback(lambda done: outcome.set_result(done.result()))
        response.success, response.message = await outcome
        return response

    def _calibration_statuses(self, state: FusedState) -> Iterator[Status]:
        if not self.config.fuser.online_calibration:
            return
        for sensor, estimate in calibration_estimates(self.config, state).items():
            parts = estimate["corrections"]
            values = {name: ", ".join(describe_correction(part)) for name, part in parts.items()}
            has_moved = any(any(part["estimated"]) for part in parts.values())
            message = "corrected" if has_moved else "as configured"
            yield Status(f"calibration of {sensor}", OK, message, values)
