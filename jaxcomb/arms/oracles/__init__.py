"""Finding the heaviest arm of a structure without listing the arms."""
