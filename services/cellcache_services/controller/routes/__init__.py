"""The controller's API, one file for each thing that it deals in."""
