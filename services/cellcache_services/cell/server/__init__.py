"""The cell's HTTP/1.1 server. It is our own, since ASGI servers cannot send a file with `sendfile`."""
