"""Grids from pandapower's nets, whose switches and transformers pandapower itself works out."""
