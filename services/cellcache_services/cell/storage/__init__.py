"""What a cell keeps on its disk."""
