"""What tests use to run cellcache as its users do: real processes on real sockets."""
