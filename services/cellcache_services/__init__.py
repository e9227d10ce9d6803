"""The services that drive the library: controller, cell, origin and device."""
