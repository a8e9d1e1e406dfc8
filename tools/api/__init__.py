"""What `import covimap` offers."""
