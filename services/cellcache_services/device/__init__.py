"""A device: plays through a local port, and shares the download with neighbours that want the same video."""
