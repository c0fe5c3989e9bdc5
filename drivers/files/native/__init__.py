"""Programs' and instruments' own formats, each a thin adapter around a library."""
