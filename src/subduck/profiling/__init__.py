"""What a fit learns of its table before it samples: levels, counts, transforms and unusable rows."""
