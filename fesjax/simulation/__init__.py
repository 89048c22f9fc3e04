"""The closed loop, its one-period map, and the scan over it."""
