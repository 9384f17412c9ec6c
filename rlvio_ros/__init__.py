"""Resilient LiDAR-visual-inertial odometry.

The supported interfaces are the `rlvio` command, the settings and the ROS topics and services.
Every Python module of this package is internal.
"""

from rlvio_ros.runtime import prepare_libraries

__version__ = "0.1.0"
__all__ = ["__version__"]

# This is the only code that runs before NumPy loads in every command, node and worker.
prepare_libraries()
