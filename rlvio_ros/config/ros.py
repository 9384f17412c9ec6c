"""Settings that only the nodes use."""

from pydantic import Field

from rlvio_ros.config.base import Section


class RosConfig(Section):
    """Frames, rates and the autopilot feed."""

    odometry_rate_hz: float = Field(100.0, gt=0, description="Rate of the odometry topic.")
