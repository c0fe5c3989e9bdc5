"""Tables of samples saved as text. The layout is found from the content: no vendor has a case of its own."""
