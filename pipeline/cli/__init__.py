"""One module per command: parse, wire up, run."""
