"""What will run, and why: candidate plans, each built and warmed up in turn."""
