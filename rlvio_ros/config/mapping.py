"""Settings of the mapper."""

from pydantic import Field

from rlvio_ros.config.base import Section


class MapperConfig(Section):
    """Loop closure, saved maps and relocalisation."""

    enabled: bool = Field(True, description="Run the mapper.")


class GnssConfig(Section):
    """Satellite fixes, which only the mapper uses."""

    topic: str = Field("", description="sensor_msgs/NavSatFix topic; empty leaves GNSS off.")
