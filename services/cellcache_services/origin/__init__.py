"""An origin for trials: a media folder and synthetic objects, behind a link that can be made slow."""
