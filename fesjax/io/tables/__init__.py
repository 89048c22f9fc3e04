"""Cells, layouts and time stamps, as programs and people save them."""
