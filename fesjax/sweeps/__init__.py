"""Grids of loops: axes, chunks, devices and stores."""
