"""The mapper: loop closure, relocalisation and GNSS. It moves only `map` -> `odom`."""
