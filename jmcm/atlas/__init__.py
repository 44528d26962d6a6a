"""The map: a chart into the plane for each component, blended by membership."""
