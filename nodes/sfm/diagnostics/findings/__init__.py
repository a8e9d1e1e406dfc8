"""What can be wrong with a model: one kind of cause a file, each with a function `find(measures)`."""
