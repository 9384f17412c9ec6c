# KITTI raw drives (Geiger et al., IJRR 2013), synced and rectified.
# The transforms and the cameras come from the calibration files beside the drive.
version: 1

imu:
  topic: /kitti/oxts/imu

lidars:
  - topic: /kitti/velo/pointcloud
    enabled: auto
    min_range_m: 3.0  # the car's roof and bonnet
