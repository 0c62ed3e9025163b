"""Files of surfaces, point clouds and segmented volumes."""
