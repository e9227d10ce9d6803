"""The `cellcache` command, one file per subcommand."""
