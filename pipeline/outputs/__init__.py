"""Where results go: terminal, text, plots, the live page and metrics."""
