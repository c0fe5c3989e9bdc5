"""The wire format, the sockets, and the acquire and process stages."""
