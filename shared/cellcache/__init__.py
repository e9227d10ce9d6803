"""The decisions and arithmetic of cellcache: no socket, disk or clock."""
