# KITTI raw drives (Geiger et al., IJRR 2013), synced and rectified.
# The transforms and the cameras come from the calibration files beside the drive.
version: 1

imu:
  topic: /kitti/oxts/imu
  T_base_imu: {translation: [0, 0, 0], rpy_deg: [0, 0, 0]}

lidars:
  - topic: /kitti/velo/pointcloud
    enabled: auto
    min_range_m: 3.0  # the car's roof and bonnet
