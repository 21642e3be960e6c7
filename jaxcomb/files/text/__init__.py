"""From a file's bytes to rows of cells, which tables and edge lists share."""
