"""From the cells of a CSV or xlsx file to a signal."""
