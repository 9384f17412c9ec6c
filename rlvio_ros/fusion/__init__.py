"""The fuser: a fixed-lag smoother over the IMU and what the other stages see."""
