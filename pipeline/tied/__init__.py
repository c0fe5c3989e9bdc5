"""The engine's lines under a constraint: shared by many channels, or tied to one fundamental.

The engine finds the lines, their aliases and their envelopes. These modules fit them again, tied together.
"""
