"""Algorithms as pure sampled-data controllers, one file each."""
