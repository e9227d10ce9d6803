"""Downloads an object from all the cells of a group at once. See docs/devices.md."""

from cellcache_client.client import Client, Download, Progress
from cellcache_client.errors import DownloadError

__all__ = ["Client", "Download", "DownloadError", "Progress"]
