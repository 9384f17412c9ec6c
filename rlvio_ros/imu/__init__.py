"""The IMU stage: batches for the other stages, and odometry at the IMU's rate."""
