"""What `sample` returns, and the file that holds it."""
