"""Estimation, tracking, bounds, planning and calibration, free of I/O."""
