"""The visual stage: tracking, LiDAR depth and the sliding window."""
