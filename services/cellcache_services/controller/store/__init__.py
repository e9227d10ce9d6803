"""What the controller keeps. Each query is a plain function of a connection, run by `Database.run`."""
