"""What a cell does because it serves video. The decisions are in `cellcache.viewing`; this drives them."""
