"""One module per SCPI dialect."""
