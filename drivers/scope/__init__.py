"""Oscilloscopes over VISA."""
