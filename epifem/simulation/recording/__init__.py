"""What is kept of the paths as they run, and the `Result` made of it."""
