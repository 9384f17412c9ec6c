"""Resilient LiDAR-visual-inertial odometry.

The supported interfaces are the `rlvio` command, the settings and the ROS topics and services.
Every Python module of this package is internal.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
