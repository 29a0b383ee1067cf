"""The entry points. They check arguments and wire parts, and hold no algorithm."""
