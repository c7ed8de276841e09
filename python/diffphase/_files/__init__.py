"""Users' files: images in and out, sensor descriptions, and quantities with units."""
