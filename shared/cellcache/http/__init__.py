"""The rules of HTTP for a shared cache, as pure functions."""
