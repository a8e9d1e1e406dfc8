"""HTTP: uploads, status, locate, exports, health, and the way in to the viewer."""
