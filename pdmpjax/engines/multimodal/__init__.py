"""The adjusted engine for several modes: jumps between them, and tempering."""
