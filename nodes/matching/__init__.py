"""Choose pairs by covisibility; match and verify them through a pool of workers."""
