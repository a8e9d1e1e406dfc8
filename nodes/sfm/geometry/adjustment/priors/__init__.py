"""What is known beside the images: one kind a file, each a `problem.Prior`."""
