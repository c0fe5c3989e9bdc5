"""An oscilloscope emulator on loopback."""
