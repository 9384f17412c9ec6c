"""The LiDAR stage: sweep segmentation, the structure monitor and hybrid registration."""
