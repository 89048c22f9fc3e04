"""MATLAB's formats: MAT files, and scripts that only assign numbers."""
