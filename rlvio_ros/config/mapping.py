"""Settings of the mapper."""

from typing import Literal

from pydantic import Field

from rlvio_ros.config.base import Section


class MapperConfig(Section):
    """Loop closure, saved maps and relocalisation."""

    enabled: bool = Field(True, description="Run the mapper.")
    map: str = Field("", description="Folder of a saved map to find the vehicle in.")
    cloud_format: Literal["ply", "pcd"] = Field("ply", description="Format of the coloured map.")
    mesh: bool = Field(False, description="Also save the map as a mesh, which needs Open3D.")


class GnssConfig(Section):
    """Satellite fixes, which only the mapper uses."""

    topic: str = Field("", description="sensor_msgs/NavSatFix topic; empty leaves GNSS off.")
    antenna_m: tuple[float, float, float] = Field(
        (0.0, 0.0, 0.0), description="Position of the antenna in the IMU frame."
    )
