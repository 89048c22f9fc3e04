"""Grids of loops: tiles, devices and stores."""
