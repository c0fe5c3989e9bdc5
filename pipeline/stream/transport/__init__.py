"""How messages travel: the wire format, sockets, endpoints and keys."""
