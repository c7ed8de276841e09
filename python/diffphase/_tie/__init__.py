"""Phase from through-focus images."""
